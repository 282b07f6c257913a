"""Matrix-free linear solvers."""

from .conjugate_gradient import LinearSolution, conjugate_gradient, gmres
