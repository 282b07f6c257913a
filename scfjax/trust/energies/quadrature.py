"""The density of a molecule on the points of an integration grid."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.algebra import matmul
from .base import Matrices

BasisValues = Float[Array, "components basis points"]
"""The basis functions, and unless there is only one component, their three slopes."""


class Sample(NamedTuple):
    """ρ, ∇ρ and τ = ½ Σ |∇ψ|² of each spin. A closed shell has one spin, like its D."""

    density: Float[Array, "spins points"]
    gradient: Float[Array, "spins 3 points"] | None
    tau: Float[Array, "spins points"] | None


class AbstractQuadrature(eqx.Module):
    """Points and weights, in blocks so small that their basis values stay in the cache."""

    weights: eqx.AbstractVar[Float[Array, "blocks points"]]

    @abc.abstractmethod
    def blocks(self) -> Any:
        """Arrays with a leading axis of blocks."""

    @abc.abstractmethod
    def basis(self, block: Any) -> BasisValues:
        """The values on one of those."""

    def sample(self, density: Matrices) -> Sample:
        """It is linear in D. What a functional does not use is dropped when JAX compiles."""

        @jax.checkpoint  # or a derivative by the nuclei would keep every block's values
        def on_block(block: Any) -> Sample:
            return _sample(self.basis(block), density)

        def joined(blocks: Array) -> Array:
            return jnp.moveaxis(blocks, 0, -2).reshape(*blocks.shape[1:-1], -1)

        return jax.tree.map(joined, jax.lax.map(on_block, self.blocks()))


class StoredQuadrature(AbstractQuadrature):
    weights: Float[Array, "blocks points"]
    values: Float[Array, "blocks components basis points"]

    def blocks(self) -> Any:
        return self.values

    def basis(self, block: Any) -> BasisValues:
        return block


def _sample(basis: BasisValues, density: Matrices) -> Sample:
    values, *slopes = basis
    half = matmul(density, values)
    rho = jnp.sum(half * values, axis=1)
    if not slopes:
        return Sample(rho, None, None)
    gradient = jnp.stack([2 * jnp.sum(half * slope, axis=1) for slope in slopes], axis=1)
    x, y, z = (jnp.sum(matmul(density, slope) * slope, axis=1) for slope in slopes)
    return Sample(rho, gradient, (x + y + z) / 2)
