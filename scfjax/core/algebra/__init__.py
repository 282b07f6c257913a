"""Arithmetic on scalars, pytrees and histories, in the working precision."""

from . import fermi, tree
from .arithmetic import divide, inverse_lengths, matmul, pointwise, sqrt
from .precision import cast, default_tolerance, epsilon, real_dtype, require_full_precision
from .ring import Ring
