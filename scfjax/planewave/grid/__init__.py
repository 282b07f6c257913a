"""The cell's real-space grid, and what FFTs do on it."""

from .grid import (
    AXES,
    Field,
    Grid,
    Kernel,
    Shape,
    Spectrum,
    cutoff_of_shape,
    fast_size,
    require_few_enough_points,
    scale,
    shape_for_cutoff,
)
