"""Read local pseudopotentials. Each format has a file."""

from .files import PseudopotentialError, check_element, read_pseudopotential

__all__ = ["PseudopotentialError", "check_element", "read_pseudopotential"]
