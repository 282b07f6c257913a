"""The approximate inverse Jacobian of Fang and Saad (2009), held as one small matrix.

Every update G ← G + (ΔX_i - G ΔF_i) V_iᵀ (Eq. 31) keeps the form

    G = -β + (ΔX + β ΔF) C Zᵀ,

where Z holds the test vectors: ΔF for type II, ΔX for type I, both for a hybrid, or unit vectors
for column updating. So only C changes, and -G f = β (f - ΔF γ) - ΔX γ with γ = C Zᵀf.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..core.algebra import matmul
from ..core.scalars import Real
from .secants import Secants
from .space import Space

Coefficients = Float[Array, "size tests"]
Slots = Int[Array, " group"]


class TestVectors(eqx.Module):
    """The test vectors Z, given as the names of rings."""

    names: str = eqx.field(static=True)

    def of_changes(self, secants: Secants) -> Float[Array, "tests size"]:
        """ZᵀΔF."""
        return jnp.concatenate([secants.gram(name + "f") for name in self.names])

    def of_vector(self, secants: Secants, space: Space, dual: PyTree) -> Float[Array, " tests"]:
        """Zᵀf."""
        return jnp.concatenate([secants.against(space, name, dual) for name in self.names])


class InverseJacobian(NamedTuple):
    """G, by its coefficients C. Rows and columns come in the coordinates of Z."""

    secants: Secants
    tests: TestVectors
    coefficients: Coefficients
    beta: Real

    def tested_changes(self, slots: Slots) -> Float[Array, "tests group"]:
        """Zᵀ ΔF_i, for the pairs at `slots`."""
        return self.tests.of_changes(self.secants)[:, slots]

    def pick(self, part: int, slots: Slots) -> Float[Array, "group tests"]:
        """The test vectors at `slots` of the ring `tests.names[part]`."""
        ring = self.secants.ring
        columns = jnp.arange(len(self.tests.names) * ring.size)
        chosen = (part * ring.size + slots[:, None] == columns) & ring.in_use[slots, None]
        return chosen.astype(self.coefficients.dtype)

    def left_product(self, slots: Slots) -> Float[Array, "group tests"]:
        """ΔX_iᵀ G, or the same with whichever test vectors come last."""
        last = len(self.tests.names) - 1
        steps, changes = (self.secants.gram(self.tests.names[last] + x)[slots] for x in "xf")
        return matmul(steps + self.beta * changes, self.coefficients) - self.beta * self.pick(
            last, slots
        )

    def updated_coefficients(
        self, slots: Slots, duals: Float[Array, "group tests"]
    ) -> Coefficients:
        """C after Eq. 31 with the pairs at `slots`, given V_iᵀ = `duals` Zᵀ."""
        own = jnp.arange(self.coefficients.shape[0])[:, None] == slots
        missed = own - matmul(self.coefficients, self.tested_changes(slots))
        return self.coefficients + matmul(missed, duals)
