"""Derivatives through degenerate levels.

Eigenvectors have no derivative at a degenerate level, though a smooth function of the matrix has
one. To keep them from turning is not enough: the change then couples the level's members, and a
formula that takes the matrix to be diagonal misses that. So while an n-th derivative is taken,
levels are held δ apart. That errs by δ, and rounding by ε/δⁿ, which sets δ.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.algebra import epsilon, matmul
from ...core.scalars import Scalar
from .derivative_order import derivative_order

Levels = Float[Array, "*sets levels"]


def splitting_shifts(levels: Levels, order: Scalar) -> Levels:
    """What to add to ascending levels. It is zero for a lone level, and a group keeps its sum."""
    levels, order = jax.lax.stop_gradient((levels, order.astype(levels.dtype)))
    least_gap = jnp.where(order > 0, (30 * epsilon(levels)) ** (1 / (order + 1)), 0)
    # These ascend wherever the levels are far enough apart.
    tilted, axis = levels - least_gap * jnp.arange(levels.shape[-1]), levels.ndim - 1
    up, down = jax.lax.cummax(tilted, axis), jax.lax.cummin(tilted, axis, reverse=True)
    return ((up - tilted) + (down - tilted)) / 2


def shift_levels(matrices: Array, vectors: Array, shifts: Levels) -> Array:
    return matrices + matmul(vectors * shifts[..., None, :], vectors.mT)


def split_degenerate_levels(matrices: Array, order: Scalar) -> Array:
    """Symmetric matrices whose eigenvectors can be differentiated `order` times."""
    levels, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(matrices))
    return shift_levels(matrices, vectors, splitting_shifts(levels, order))


def in_fixed_gauge(vectors: Array, matrices: Array, shells: Any, irreps: Any) -> Array:
    """Eigenvectors of `matrices`, which rounding cannot turn or flip while a derivative is taken.

    Reverse mode computes each step twice, in code that may round differently, and the derivative
    of one choice of vectors must not meet another. Only vectors of one shell and one irrep mix.
    """
    given = jax.lax.stop_gradient((vectors, matrices, shells, irreps))
    return jax.lax.cond(derivative_order(matrices) > 0, _fix_gauge, lambda same, *_: same, *given)


@jax.jit
def _fix_gauge(vectors: Array, matrices: Array, shells: Array, irreps: Array) -> Array:
    levels, size = jnp.sum(vectors * matmul(matrices, vectors), axis=1), vectors.shape[-1]
    is_new = (jnp.abs(jnp.diff(levels)) > epsilon(levels) ** 0.5) | (jnp.diff(shells) != 0)
    groups = size * jnp.cumsum(jnp.pad(is_new, ((0, 0), (1, 0))), axis=1) + irreps
    order = jnp.argsort(groups)
    vectors, groups = jnp.take_along_axis(vectors, order[:, None], 2), jnp.sort(groups)
    # Gram and Schmidt's process, on the projections of fixed vectors into each group.
    fixed = np.random.default_rng(0).normal(size=(size, size)).astype(vectors.dtype)
    together = groups[:, :, None] == groups[:, None]
    turn, triangle = jnp.linalg.qr(matmul(vectors.mT, fixed) * together)
    signs = jnp.where(jnp.diagonal(triangle, axis1=1, axis2=2) < 0, -1, 1)
    return matmul(vectors, turn * together * signs[:, None])
