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
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from ...core.algebra import epsilon, matmul
from ...core.scalars import Scalar

Levels = Float[Array, "*sets levels"]


def splitting_shifts(levels: Levels, order: Scalar) -> Levels:
    """What to add to ascending levels. It is zero for a lone level, and a group keeps its sum."""
    levels, order = jax.lax.stop_gradient((levels, order.astype(levels.dtype)))
    least_gap = jnp.where(order > 0, (3 * epsilon(levels)) ** (1 / (order + 1)), 0)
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
    return _gauge.bind(
        jax.lax.stop_gradient(vectors), matrices, *map(jnp.asarray, (shells, irreps))
    )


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


def _gauge_jvp(primals: Any, _: Any) -> tuple[Array, Any]:
    fix = _fix_gauge
    for _ in primals[0].shape[:-3]:
        fix = jax.vmap(fix)
    vectors = fix(*jax.lax.stop_gradient(primals))
    return vectors, ad.Zero(jax.typeof(vectors))


def _gauge_of_members(arrays: Any, axes: Any) -> tuple[Array, int]:
    return _gauge.bind(*jax.vmap(lambda *members: members, tuple(axes))(*arrays)), 0


# It returns its first operand, so that a plain solve neither traces nor compiles `_fix_gauge`.
_gauge = Primitive("in_fixed_gauge")
_gauge.def_impl(lambda vectors, *_: vectors)
_gauge.def_abstract_eval(lambda vectors, *_: vectors)
mlir.register_lowering(_gauge, lambda _, vectors, *rest: [vectors])
ad.primitive_jvps[_gauge] = _gauge_jvp
batching.primitive_batchers[_gauge] = _gauge_of_members
