"""Derivatives through degenerate levels.

Eigenvectors have no derivative at a degenerate level, though a smooth function of the matrix has
one. To keep them from turning is not enough: the change then couples the level's members, and a
formula that takes the matrix to be diagonal misses that. So while an n-th derivative is taken,
levels are held δ apart. That errs by δ, and rounding by ε/δⁿ, which sets δ.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.algebra import epsilon, matmul
from ..core.scalars import Scalar
from .energies import transpose

Levels = Float[Array, "*sets levels"]


def parting_shifts(levels: Levels, order: Scalar) -> Levels:
    """What to add to ascending levels. It is zero for a lone level, and a group keeps its sum."""
    levels, order = jax.lax.stop_gradient((levels, order.astype(levels.dtype)))
    least_gap = jnp.where(order > 0, (30 * epsilon(levels)) ** (1 / (order + 1)), 0)
    # These ascend wherever the levels are far enough apart.
    tilted, axis = levels - least_gap * jnp.arange(levels.shape[-1]), levels.ndim - 1
    up, down = jax.lax.cummax(tilted, axis), jax.lax.cummin(tilted, axis, reverse=True)
    return ((up - tilted) + (down - tilted)) / 2


def with_shifted_levels(matrices: Array, vectors: Array, shifts: Levels) -> Array:
    return matrices + matmul(vectors * shifts[..., None, :], transpose(vectors))


def with_parted_levels(matrices: Array, order: Scalar) -> Array:
    """Symmetric matrices whose eigenvectors can be differentiated `order` times."""
    levels, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(matrices))
    return with_shifted_levels(matrices, vectors, parting_shifts(levels, order))
