"""The cell's real-space grid, and what FFTs do on it.

grid.py         The grid and its operators
distributed.py  Its FFTs over several devices
fft_count.py    How many FFTs a function takes
resampling.py   The same waves on a coarser grid
screening.py    The screened Poisson equation
"""

from .grid import (
    AXES,
    Field,
    Grid,
    Kernel,
    Shape,
    Spectrum,
    TabulatedGrid,
    cutoff_of_shape,
    fast_size,
    require_few_enough_points,
    scale,
    shape_for_cutoff,
)
