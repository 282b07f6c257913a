"""Read pseudopotentials: `files` finds the format, each of which has a module of its own."""

from .files import PseudopotentialError, check_element, read_gth, read_norm_conserving
