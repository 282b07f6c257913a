"""The history that every multisecant method draws on.

It is a ring of steps Δx and residual changes Δf, with their inner products. A new pair
overwrites one slot in place, and adds one row and column to each small matrix. So a step costs
O(n history), and the methods differ only in what they do with the small matrices.
"""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..core.algebra import matmul, real_dtype, tree
from ..core.types import Count, Flag, Real
from .space import Space, add, combine, unflatten


class Secants(eqx.Module):
    """Up to `size` secant pairs.

    Attributes:
        rings: `"x"` holds Δx and `"f"` holds Δf. A method may add test vectors of its own.
        grams: `grams["xf"][b, i, j]` is <Δx_i, Δf_j> within block b, and likewise for the others.
        head: The slot that the next pair goes to.
        count: How many slots, counting back from the newest, are in use.
    """

    rings: dict[str, PyTree]
    grams: dict[str, Float[Array, "blocks size size"]]
    head: Count
    count: Count

    @classmethod
    def empty(cls, y: PyTree, size: int, grams: Iterable[str], blocks: int = 1) -> "Secants":
        # From zeros like y, so that each slot is sharded as y is.
        ring = jax.tree.map(
            lambda x: jnp.broadcast_to(jnp.zeros_like(x).ravel(), (size, x.size)), y
        )
        matrices = {name: jnp.zeros((blocks, size, size), real_dtype(y)) for name in grams}
        rings = {name: ring for name in {"x", "f", *"".join(matrices)}}
        return cls(rings, matrices, jnp.int32(0), jnp.int32(0))

    @property
    def size(self) -> int:
        return jax.tree.leaves(self.rings)[0].shape[0]

    @property
    def ages(self) -> Int[Array, " size"]:
        """0 for the newest pair, 1 for the one before, and so on."""
        return (self.head - 1 - jnp.arange(self.size, dtype=jnp.int32)) % self.size

    @property
    def used(self) -> Bool[Array, " size"]:
        return self.ages < self.count

    def forget(self, condition: Flag) -> "Secants":
        head, count = (jnp.where(condition, 0, n) for n in (self.head, self.count))
        return tree.replace(self, head=head, count=count)

    def push(self, space: Space, new: dict[str, PyTree], take: Flag) -> "Secants":
        """Store one entry of each ring if `take`, in place of the oldest when all are in use."""

        def put(ring: Array, entry: Array) -> Array:
            return ring.at[jnp.where(take, self.head, self.size)].set(entry.ravel(), mode="drop")

        rings = jax.tree.map(put, self.rings, {name: new[name] for name in self.rings})
        stored = jax.tree.map(lambda ring: ring[self.head], rings)
        duals = {name: space.dual(unflatten(stored[name], new[name])) for name in rings}
        slot = take & (jnp.arange(self.size) == self.head)
        grams = {}
        for (a, b), gram in self.grams.items():
            column = space.products(rings[a], duals[b])
            row = column if a == b else space.products(rings[b], duals[a])
            gram = jnp.where(slot[:, None], row[:, None, :], gram)
            grams[a + b] = jnp.where(slot, column[:, :, None], gram)
        head, count = (self.head + take) % self.size, jnp.minimum(self.count + take, self.size)
        return Secants(rings, grams, head, count)

    def gram(self, name: str, weights: Float[Array, " blocks"] | None = None) -> Array:
        """One matrix of inner products, summed over blocks, and zero for unused slots."""
        blocks = self.grams[name]
        summed = blocks.sum(0) if weights is None else jnp.sum(weights[:, None, None] * blocks, 0)
        return jnp.where(self.used[:, None] & self.used, summed, 0)

    def against(self, space: Space, name: str, dual: PyTree) -> Float[Array, " size"]:
        """The inner products of one ring with a vector, likewise."""
        return jnp.where(self.used, space.products(self.rings[name], dual).sum(0), 0)

    def centring(self, dtype: Any) -> Float[Array, "size size"]:
        """Column j sums the pairs since point j, which gives the current point minus that one."""
        return ((self.ages[:, None] <= self.ages) & self.used).astype(dtype)

    def centred(self, name: str, weights: Float[Array, " blocks"] | None = None) -> Array:
        """`gram` for the differences between the current point and each earlier one."""
        gram = self.gram(name, weights)
        centring = self.centring(gram.dtype)
        return matmul(centring.T, matmul(gram, centring))

    def predicted(self, y: PyTree, gamma: Float[Array, " size"]) -> PyTree:
        """-ΔX γ: the step that the history accounts for."""
        return combine(-gamma, self.rings["x"], y)

    def unexplained(self, residual: PyTree, gamma: Float[Array, " size"]) -> PyTree:
        """f - ΔF γ: the residual that the history expects after that step."""
        return add(residual, -1, combine(gamma, self.rings["f"], residual))

    def mix(self, y: PyTree, residual: PyTree, gamma: Float[Array, " size"], beta: Real) -> PyTree:
        """y - ΔX γ + β (f - ΔF γ)."""
        return add(add(y, 1, self.predicted(y, gamma)), beta, self.unexplained(residual, gamma))
