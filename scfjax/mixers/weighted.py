"""The weighted updates of Vanderbilt and Louie (1984) and Johnson (1988).

Each step takes the matrix X that minimises (Marks and Luke 2008, Eq. II.29)

    w0² |X - X_old|² + Σ_j w_j² |X d_j - g_j|² / |d_j|²

over the pairs in the history: the Jacobian, with d = Δx and g = Δf, or its inverse, with the two
swapped. This is the exact minimiser; their Eq. II.30 holds only for a single pair.
"""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..core.algebra import inverse_lengths, matmul, real_dtype
from ..core.checks import require_count
from ..core.scalars import Real, number
from .anchor import Anchor
from .base import AbstractMixer, require_beta
from .inverse_jacobian import Coefficients, InverseJacobian, TestVectors
from .least_squares import solve_regular
from .secants import Secants
from .warm_start import review_carried


class _Memory(eqx.Module):
    secants: Secants
    anchor: Anchor
    coefficients: Coefficients


class AbstractWeighted(AbstractMixer):
    """When the history is full, the oldest pair's part of the matrix is dropped with it.

    Attributes:
        beta: The mixing parameter: the inverse Jacobian starts as -β.
        history: Secant pairs to keep.
        prior_weight: w0, the weight of the previous matrix.
        secant_weights: w_j: one number, or one for each age, newest first.
    """

    beta: Real = number(0.5)
    history: int = eqx.field(default=20, static=True)
    prior_weight: Real = number(0.01, low=0)
    secant_weights: Real = number(1.0, low=0, closed=True)
    tests: ClassVar[str]

    def __check_init__(self) -> None:
        require_beta(self.beta)
        require_count("history", self.history)
        if jnp.shape(self.secant_weights) not in ((), (self.history,)):
            raise ValueError(f"`secant_weights` must be one number or {self.history} of them.")

    def start(self, y: PyTree) -> tuple[_Memory, dict[str, Array]]:
        secants = Secants.empty(y, self.history, ("xf", "xx") if self.tests == "x" else ("ff",))
        coefficients = jnp.zeros((self.history, self.history), real_dtype(y))
        return _Memory(secants, Anchor.empty(y), coefficients), {}

    def carry_over(self, old: _Memory, fresh: _Memory) -> _Memory:
        secants = old.secants.carry_over(self.space(old.anchor.y), old.anchor)
        return _Memory(secants, fresh.anchor, old.coefficients)

    def propose(
        self, y: PyTree, residual: PyTree, memory: _Memory, precondition: Callable[[PyTree], PyTree]
    ) -> tuple[PyTree, _Memory, dict[str, Array]]:
        space, tests, old = self.space(y), TestVectors(self.tests), memory.anchor
        residual = precondition(residual)
        new = Anchor(y, residual, space.square(residual).sum())
        secants, new, afresh = review_carried(memory.secants, old, new)
        secants = secants.push(space, old.pair(new), old.exists & ~afresh)
        y, residual, older = new.y, new.residual, secants.ring.in_use & (secants.ring.ages > 0)
        coefficients = jnp.where(older[:, None] & older, memory.coefficients, 0)

        slots, changes = jnp.arange(self.history), tests.of_changes(secants)
        inverse = InverseJacobian(secants, tests, coefficients, self.beta)
        # Woodbury's identity turns the update of the Jacobian into one of its inverse.
        rows = inverse.pick(0, slots) if self.tests == "f" else inverse.left_product(slots)
        weights = jnp.broadcast_to(self.secant_weights, self.history)[secants.ring.ages]
        scales = (weights * inverse_lengths(secants.gram(2 * self.tests)))[:, None]
        ridge = self.prior_weight**2 * jnp.eye(self.history, dtype=scales.dtype)
        matrix = scales * matmul(rows, changes) * scales.T + ridge
        duals = scales * solve_regular(matrix, scales * rows)
        coefficients = inverse.updated_coefficients(slots, duals)
        gamma = matmul(coefficients, tests.of_vector(secants, space, space.dual(residual)))
        return secants.mix(y, residual, gamma, self.beta), _Memory(secants, new, coefficients), {}


class VanderbiltLouie(AbstractWeighted):
    """The weighted update of the Jacobian."""

    tests: ClassVar[str] = "x"


class Johnson(AbstractWeighted):
    """The weighted update of the inverse Jacobian."""

    tests: ClassVar[str] = "f"
