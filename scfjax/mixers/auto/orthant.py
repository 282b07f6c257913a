"""How `Auto` comes back when it has stepped across a zero that the flow cannot cross.

In a multiplicative update, such as Richardson-Lucy or EM for mixture weights, each residual is
proportional to its own entry of y. An entry that is a little below zero does no harm while it
decays. One that should grow then grows on the wrong side. The way back is towards the start, since
clipping would not conserve what the map conserves.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, PyTree

from ...core.algebra import divide, tree
from ...core.scalars import Flag
from ..anchor import Anchor
from ..space import add

_DOMINANT = 0.3  # the share of the residual's norm from which stray entries matter
_BEYOND = 1.3  # the way back over the distance to the orthant


class Orthant(eqx.Module):
    """The guess that the flow keeps every entry of y at or above zero."""

    start: PyTree
    holds: Flag  # no evaluation has contradicted the guess
    returned: Flag  # the pending point is a way back

    @classmethod
    def around(cls, y: PyTree) -> "Orthant":
        real = not any(map(jnp.iscomplexobj, jax.tree.leaves(y)))
        return cls(y, _inside(y) & real, jnp.array(False))

    def after(self, old: Anchor, new: Anchor, wanted: Flag) -> "Orthant":
        """Take in a new point. If the result has `returned`, go on from `way_back`."""
        leaves = _leaves(new)
        # Across a true barrier the stray entries' residual changes sign with them.
        no_barrier = self.returned & (tree.dot(_negative_residual(old), new.residual) > 0)
        holds = self.holds & ~leaves & ~no_barrier
        strayed = tree.norm(_negative_residual(new)) > _DOMINANT * tree.norm(new.residual)
        return Orthant(self.start, holds, holds & wanted & strayed)

    def way_back(self, y: PyTree) -> PyTree:
        """A point just inside, on the line from `y` to the start."""

        def share_to_zero(here: Inexact[Array, "..."], start: Inexact[Array, "..."]) -> Array:
            depth = jnp.maximum(-here.real, 0)
            return jnp.max(divide(depth, depth + start.real), initial=0)

        share = jnp.max(jnp.stack(jax.tree.leaves(jax.tree.map(share_to_zero, y, self.start))))
        return add(y, jnp.minimum(_BEYOND * share, 1), add(self.start, -1, y))


def _inside(y: PyTree) -> Flag:
    return ~jnp.any(jnp.stack([jnp.any(leaf.real < 0) for leaf in jax.tree.leaves(y)]))


def _leaves(point: Anchor) -> Flag:
    """Whether y is inside, and y + residual is not. One pass finds both."""

    def worst(y: Array, residual: Array) -> Array:
        return jnp.max(jnp.where(y.real < 0, jnp.int8(2), (y + residual).real < 0), initial=0)

    return jnp.max(jnp.stack(jax.tree.leaves(jax.tree.map(worst, point.y, point.residual)))) == 1


def _negative_residual(point: Anchor) -> PyTree:
    """The residual of the entries that are negative and still falling."""
    return jax.tree.map(
        lambda y, r: jnp.where((y.real < 0) & (r.real < 0), r, 0), point.y, point.residual
    )
