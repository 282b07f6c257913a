"""The approximate inverse Jacobian of Fang and Saad (2009), held as one small matrix.

Every update G ← G + (ΔX_i - G ΔF_i) V_iᵀ (Eq. 31) keeps the form

    G = -β + (ΔX + β ΔF) C Zᵀ,

where Z holds the test vectors: ΔF for type II, ΔX for type I, both for a hybrid, or unit vectors
for column updating. So only C changes, and -G f = β (f - ΔF γ) - ΔX γ with γ = C Zᵀf.
"""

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

    def grams(self, type_one: bool) -> set[str]:
        """The inner products that updates with these tests need."""
        pairs = {name + "f" for name in self.names}
        return pairs | {self.names[-1] + "x"} if type_one else pairs

    def of_changes(self, secants: Secants) -> Float[Array, "tests size"]:
        """ZᵀΔF."""
        return jnp.concatenate([secants.gram(name + "f") for name in self.names])

    def of_vector(self, secants: Secants, space: Space, dual: PyTree) -> Float[Array, " tests"]:
        """Zᵀf."""
        return jnp.concatenate([secants.against(space, name, dual) for name in self.names])

    def pick(self, secants: Secants, part: int, slots: Slots) -> Float[Array, "group tests"]:
        """The test vectors at `slots` of one ring, in the coordinates of Z."""
        ring = secants.ring
        columns = jnp.arange(len(self.names) * ring.size)
        chosen = (part * ring.size + slots[:, None] == columns) & ring.used[slots, None]
        return chosen.astype(secants.grams[self.names[0] + "f"].dtype)

    def through_inverse(
        self, secants: Secants, slots: Slots, coefficients: Coefficients, beta: Real
    ) -> Float[Array, "group tests"]:
        """ΔX_iᵀ G (Table I), or the same for whichever test vectors come last, likewise."""
        name = self.names[-1]
        images = secants.gram(name + "x")[slots] + beta * secants.gram(name + "f")[slots]
        return matmul(images, coefficients) - beta * self.pick(secants, len(self.names) - 1, slots)


def absorb(
    coefficients: Coefficients,
    slots: Slots,
    tested_changes: Float[Array, "tests group"],
    duals: Float[Array, "group tests"],
) -> Coefficients:
    """C after the update with the pairs at `slots`, given Vᵀ = `duals` Zᵀ."""
    own = jnp.arange(coefficients.shape[0])[:, None] == slots
    return coefficients + matmul(own - matmul(coefficients, tested_changes), duals)
