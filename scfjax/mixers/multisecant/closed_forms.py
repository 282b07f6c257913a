"""The methods whose γ follows from the history alone, with no matrix carried between steps."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax.scipy.linalg import solve_triangular
from jaxtyping import PyTree

from ...core.algebra import matmul
from ..inverse_jacobian import TestVectors
from ..least_squares import solve_balanced, solve_least_squares
from ..secants import Gamma, Secants
from ..space import Space
from .cholesky_qr import factor_changes


class LeastSquares(eqx.Module):
    """Anderson mixing: γ minimises |f - ΔF γ|, by a QR factorisation of ΔF."""

    solver: lx.AbstractLinearSolver

    def __call__(self, secants: Secants, space: Space, residual: PyTree) -> Gamma:
        upper, projected, scales = factor_changes(secants, space, space.dual(residual))
        return scales * solve_least_squares(self.solver, upper, projected)


class Projection(eqx.Module):
    """The rest of Anderson's family: γ = (ZᵀΔF)⁻¹ Zᵀf. With Z = ΔX that is type I, Eq. 30."""

    solver: lx.AbstractLinearSolver
    tests: TestVectors

    def __call__(self, secants: Secants, space: Space, residual: PyTree) -> Gamma:
        tested = self.tests.of_vector(secants, space, space.dual(residual))
        return solve_balanced(self.solver, self.tests.of_changes(secants), tested)


class BackSubstitution(eqx.Module):
    """Broyden's second method: from the newest pair back, each fits what the newer ones left.

    So γ solves a triangle of ΔFᵀΔF, and a dropped pair needs no rebuilding.
    """

    solver: lx.AbstractLinearSolver

    def __call__(self, secants: Secants, space: Space, residual: PyTree) -> Gamma:
        ring, gram = secants.ring, secants.gram("ff")
        tested = secants.against(space, "f", space.dual(residual))
        # A regularised solver shortens each pair's coefficient by its answer to 1 x = 1.
        one = jnp.ones((1, 1), tested.dtype)
        # Taken from `gram`, the diagonal would cost one more pass over the whole matrix.
        squares = jnp.where(ring.in_use, jnp.diag(secants.grams["ff"][0]), 0)
        pivots = squares / solve_least_squares(self.solver, one, one[0])
        matrix = jnp.where(jnp.eye(ring.size, dtype=bool), jnp.where(pivots > 0, pivots, 1), gram)
        # The ring's slots before its head are newer than all those after it.
        newer = jnp.arange(ring.size) < ring.head
        first = solve_triangular(matrix.T, jnp.where(newer, tested, 0))

        def with_the_older() -> Gamma:
            rest = jnp.where(newer, 0, tested - matmul(matrix, first))
            return jnp.where(newer, first, solve_triangular(matrix.T, rest))

        return jax.lax.cond(ring.count > ring.head, with_the_older, lambda: first)
