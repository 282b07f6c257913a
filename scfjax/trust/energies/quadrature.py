"""The density of a molecule on the points of an integration grid."""

from collections.abc import Callable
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


class Quadrature(eqx.Module):
    """A grid, in blocks of points so small that their basis values stay in the cache.

    Attributes:
        weights: Those of the points.
        blocks: Arrays with a leading axis of blocks.
        basis: Gives the basis values on one of those. None if they are those values.
    """

    weights: Float[Array, "blocks points"]
    blocks: Any
    basis: Callable[[Any], BasisValues] | None = None

    def sample(self, density: Matrices) -> Sample:
        """It is linear in D. What a functional does not use is dropped when JAX compiles."""

        @jax.checkpoint  # or a derivative by the nuclei would keep every block's values
        def on_block(block: Any) -> Sample:
            return _sample(block if self.basis is None else self.basis(block), density)

        def join(blocks: Array) -> Array:
            return jnp.moveaxis(blocks, 0, -2).reshape(*blocks.shape[1:-1], -1)

        return jax.tree.map(join, jax.lax.map(on_block, self.blocks))


def _sample(basis: BasisValues, density: Matrices) -> Sample:
    values, *slopes = basis
    half = matmul(density, values)
    rho = jnp.sum(half * values, axis=1)
    if not slopes:
        return Sample(rho, None, None)
    gradient = jnp.stack([2 * jnp.sum(half * slope, axis=1) for slope in slopes], axis=1)
    x, y, z = (jnp.sum(matmul(density, slope) * slope, axis=1) for slope in slopes)
    return Sample(rho, gradient, (x + y + z) / 2)
