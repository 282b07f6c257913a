"""The history that every multisecant method draws on.

It is a ring of steps Δx and residual changes Δf, with their inner products. A new pair
overwrites one slot in place, and adds one row and column to each small matrix. So a step costs
O(n history), and the methods differ only in what they do with the small matrices.
"""

from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..core.algebra import Ring, matmul, real_dtype, tree
from ..core.scalars import Count, Flag, Real, Scalar
from .anchor import Anchor
from .space import Space, add, combine, unflatten

Gamma: TypeAlias = Float[Array, " size"]  # a coefficient for each slot
_SMALL_MATRICES = 4  # the least that a step works with, beside the inner products


class Secants(eqx.Module):
    """The latest secant pairs.

    Attributes:
        ring: Its rows `"x"` hold Δx and `"f"` hold Δf, with each leaf flat. A method may add test
            vectors of its own.
        grams: `grams["xf"][b, i, j]` is <Δx_i, Δf_j> within block b, and likewise for the others.
        own: How many of the newest pairs are of the present map. Older ones were carried over.
        first: The present map's first point.
        cold_square: The largest squared residual of a start without secants: the measure of a jump.
    """

    ring: Ring
    grams: dict[str, Float[Array, "blocks size size"]]
    own: Count
    first: Anchor
    cold_square: Scalar

    @classmethod
    def empty(cls, y: PyTree, size: int, grams: Collection[str], blocks: int = 1) -> "Secants":
        names, dtype = {"x", "f", *"".join(grams)}, real_dtype(y)
        matrices = (len(grams) * blocks + _SMALL_MATRICES) * size**2 * dtype.itemsize
        ring = Ring.empty(dict.fromkeys(names, jax.tree.map(jnp.ravel, y)), size, matrices)
        zeros = {name: jnp.zeros((blocks, size, size), dtype) for name in grams}
        return cls(ring, zeros, jnp.int32(0), Anchor.empty(y), jnp.zeros((), dtype))

    def push(self, space: Space, new: dict[str, PyTree], take: Flag) -> "Secants":
        """Store a pair and its inner products if `take`."""
        head = self.ring.head
        ring = self.ring.push(jax.tree.map(jnp.ravel, {n: new[n] for n in self.ring.rows}), take)
        stored = ring.at(head)
        duals = {name: space.dual(unflatten(stored[name], new[name])) for name in stored}
        borders = {}
        for a, b in self.grams:
            column = space.products(ring.rows[a], duals[b])
            borders[a + b] = column, column if a == b else space.products(ring.rows[b], duals[a])
        return self.add_border(ring, borders, take)

    def add_border(
        self, ring: Ring, borders: dict[str, tuple[Array, Array]], take: Flag
    ) -> "Secants":
        """With a ring that has a new pair if `take`, and each matrix's column and row for it."""
        is_new, grams = take & (jnp.arange(ring.size, dtype=jnp.int32) == self.ring.head), {}
        for name, (column, row) in borders.items():
            gram = jnp.where(is_new[:, None], row[:, None], self.grams[name])
            grams[name] = jnp.where(is_new, column[:, :, None], gram).astype(self.grams[name].dtype)
        own = jnp.minimum(self.own + take, ring.size)
        return Secants(ring, grams, own, self.first, self.cold_square)

    def forget(self, when: Flag) -> "Secants":
        return tree.replace(self, ring=self.ring.forget(when))

    def carry_over(
        self, space: Space, last: Anchor, tests: Callable = lambda pair: {}
    ) -> "Secants":
        """For the next map, with one more pair: the whole way from the first point to the `last`.

        The next solve has much the same way to go, and the ring may have dropped its first steps.
        """
        pair = self.first.pair(last)
        secants = self.push(
            space, pair | tests(pair), self.first.exists & last.exists & (self.own > 1)
        )
        return tree.replace(secants, own=jnp.zeros_like(self.own))

    @property
    def is_carried(self) -> Bool[Array, " size"]:
        return self.ring.in_use & (self.ring.ages >= self.own)

    def gram(self, name: str, weights: Float[Array, " blocks"] | None = None) -> Array:
        """One matrix of inner products, summed over blocks, and zero for unused slots."""
        blocks = self.grams[name]
        summed = blocks.sum(0) if weights is None else jnp.sum(weights[:, None, None] * blocks, 0)
        return jnp.where(self.ring.in_use[:, None] & self.ring.in_use, summed, 0)

    def against(self, space: Space, name: str, dual: PyTree) -> Float[Array, " size"]:
        """The inner products of one ring with a vector, likewise."""
        return jnp.where(self.ring.in_use, space.products(self.ring.rows[name], dual).sum(0), 0)

    def centring_matrix(self, dtype: Any) -> Float[Array, "size size"]:
        """Column j sums the pairs since point j, which gives the current point minus that one.

        A pair that was carried over stands alone.
        """
        ages = self.ring.ages
        summed = jnp.where(self.is_carried, ages[:, None] == ages, ages[:, None] <= ages)
        return (summed & self.ring.in_use).astype(dtype)

    def centred_gram(self, name: str, weights: Float[Array, " blocks"] | None = None) -> Array:
        """`gram` for the differences between the current point and each earlier one."""
        gram = self.gram(name, weights)
        centring = self.centring_matrix(gram.dtype)
        return matmul(centring.T, matmul(gram, centring))

    def predicted_step(self, y: PyTree, gamma: Float[Array, " size"]) -> PyTree:
        """-ΔX γ: the step that the history accounts for."""
        return combine(-gamma, self.ring.rows["x"], y)

    def unexplained_residual(self, residual: PyTree, gamma: Float[Array, " size"]) -> PyTree:
        """f - ΔF γ: the residual that the history expects after that step."""
        return add(residual, -1, combine(gamma, self.ring.rows["f"], residual))

    def mix(self, y: PyTree, residual: PyTree, gamma: Float[Array, " size"], beta: Real) -> PyTree:
        """y - ΔX γ + β (f - ΔF γ)."""
        return add(
            add(y, 1, self.predicted_step(y, gamma)),
            beta,
            self.unexplained_residual(residual, gamma),
        )
