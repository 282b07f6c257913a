"""Read pseudopotentials. Each format has a file."""

from .files import (
    PseudopotentialError,
    check_element,
    read_gth,
    read_norm_conserving,
    read_pseudopotential,
)
