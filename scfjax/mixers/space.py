"""The inner product that a mixer works in.

A ring is a pytree like y, whose leaves have one flat row for each slot. With more axes, XLA would
copy the whole ring for each product, where it now updates one row in place.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float, PyTree

from ..core.algebra import matmul, real_dtype
from ..core.checks import naming_misfits, require_like, require_range
from ..core.scalars import as_leaf, is_traced


def as_operator(name: str, value: Any) -> Callable[..., PyTree] | None:
    """A function, a Lineax operator, or factors for the leaves, as a callable pytree."""
    if value is None or isinstance(value, eqx.Module) and callable(value):
        return value
    if isinstance(value, lx.AbstractLinearOperator):
        return jax.tree_util.Partial(type(value).mv, value)
    if callable(value):
        return value if isinstance(value, jax.tree_util.Partial) else jax.tree_util.Partial(value)
    factors = jax.tree.map(as_leaf, value)
    if name == "weight" and not is_traced(factors):
        for leaf in jax.tree.leaves(factors):
            require_range(name, leaf, closed=True)
    return _Diagonal(factors, name)


class Suggested(eqx.Module):
    """A weight that scfjax offers by default, and that a mixer is free to leave unused."""

    weight: Any

    def __call__(self, vector: PyTree) -> PyTree:
        return self.weight(vector)


class _Diagonal(eqx.Module):
    factors: PyTree
    name: str = eqx.field(static=True)

    def __call__(self, vector: PyTree) -> PyTree:
        factors = broadcast_prefix(self.name, self.factors, vector)
        return jax.tree.map(lambda a, x: jnp.asarray(a, real_dtype(x)) * x, factors, vector)


def broadcast_prefix(name: str, prefix: PyTree, like: PyTree) -> PyTree:
    """Give every leaf of `like` the entry of `prefix` that stands above it."""
    try:
        return jax.tree.broadcast(prefix, like)
    except ValueError:
        raise ValueError(
            f"`{name}` has the tree structure {jax.tree.structure(prefix)}, which does not fit "
            f"that of y, {jax.tree.structure(like)}."
        ) from None


class Space(eqx.Module):
    """<a, b> = Re a·Wb, kept apart for each block of leaves.

    Attributes:
        weight: W, or None for the identity.
        blocks: The block of each leaf, or None for a single block.
    """

    weight: Callable[[PyTree], PyTree] | None
    blocks: tuple[int, ...] | None = eqx.field(default=None, static=True)

    @property
    def num_blocks(self) -> int:
        return 1 if self.blocks is None else max(self.blocks) + 1

    def dual(self, vector: PyTree) -> PyTree:
        if self.weight is None:
            return vector
        with naming_misfits("The mixer's weight", vector):
            weighted = self.weight(vector)
        require_like("The weight's output", weighted, "y", vector)
        return jax.tree.map(lambda w, x: w.astype(x.dtype), weighted, vector)

    def _by_block(self, parts: list[Array]) -> Array:
        blocks = self.blocks or (0,) * len(parts)
        sums = (
            sum(part for part, block in zip(parts, blocks, strict=True) if block == b)
            for b in range(self.num_blocks)
        )
        return jnp.stack([jnp.asarray(total) for total in sums])

    def products(self, ring: PyTree, dual: PyTree) -> Float[Array, "blocks slots"]:
        """Each slot of a ring against one vector that has been through `dual`."""
        parts = jax.tree.map(lambda r, v: matmul(r, v.conj().ravel()).real, ring, dual)
        return self._by_block(jax.tree.leaves(parts))

    def inner(self, vector: PyTree, dual: PyTree) -> Float[Array, " blocks"]:
        parts = jax.tree.map(lambda a, b: jnp.sum((a * b.conj()).real), vector, dual)
        return self._by_block(jax.tree.leaves(parts))

    def dot(self, a: PyTree, b: PyTree) -> Float[Array, ""]:
        """<a, b>, over all blocks."""
        return self.inner(a, self.dual(b)).sum()

    def square(self, vector: PyTree) -> Float[Array, " blocks"]:
        return self.inner(vector, self.dual(vector))


def combine(coefficients: Float[Array, " slots"], ring: PyTree, like: PyTree) -> PyTree:
    """Σ_j coefficients[j] ring[j], in the shapes of `like`."""
    return unflatten(jax.tree.map(lambda r: matmul(coefficients.astype(r.dtype), r), ring), like)


def unflatten(row: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda flat, x: flat.reshape(x.shape), row, like)


def add(a: PyTree, factor: Any, b: PyTree) -> PyTree:
    """a + factor b, in the types of a."""
    return jax.tree.map(lambda x, y: x + jnp.asarray(factor, real_dtype(x)) * y, a, b)
