"""Matrix-free linear solvers."""

from .conjugate_gradient import LinearSolution, conjugate_gradient
from .conjugate_residual import Operator, Vector, conjugate_residual, gram_matrix, lengths
