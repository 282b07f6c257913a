"""Arithmetic on scalars, pytrees and histories, in the working precision."""

from . import fermi, tree
from .arithmetic import diagonal, divide, inverse_lengths, matmul, pointwise, sqrt
from .closures import Closure
from .precision import (
    cast,
    default_tolerance,
    epsilon,
    real_dtype,
    require_full_precision,
    require_supported_precision,
)
from .ring import Ring
