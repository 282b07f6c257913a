"""Derivatives of a solve."""

from .adjoints import AbstractAdjoint, Implicit, Unrolled
from .implicit import LinearSolve, flat_where_nonfinite, implicit_root, known_value
from .tuning import convergence_cost
