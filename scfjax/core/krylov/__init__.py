"""Matrix-free inverses: linear solvers, and that of limited-memory BFGS."""

from .conjugate_gradient import LinearSolution, conjugate_gradient
from .conjugate_residual import Operator, Vector, conjugate_residual, gram_matrix, lengths
from .two_loops import two_loops
