"""The tests that secants from an earlier map must pass. docs/methods/mixer.md has the reasons."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..core.algebra import tree
from ..core.derivatives import known_value
from ..core.scalars import Flag
from .anchor import Anchor
from .secants import Secants

_JUMP = 0.2  # the largest first residual, over the largest that a fresh start has met
_FIT = 0.5  # the most of that residual that the first step may leave


class Review(NamedTuple):
    """What a mixer goes on from. If `afresh`, it has no secants, and `new` is its first point."""

    secants: Secants
    new: Anchor
    afresh: Flag


def review_carried(secants: Secants, old: Anchor, new: Anchor) -> Review:
    """Drop the carried secants after a jump, a poor first step, or any rise of the residual.

    A first step that made matters worse is taken back, and so has cost one evaluation.
    """
    ring, is_worse = secants.ring, has_risen(old, new)
    allowed = jnp.where(old.exists, _FIT**2 * old.square, _JUMP**2 * secants.cold_square)
    afresh = (secants.own == 0) & (ring.count > 0) & ~(new.square < allowed)
    first = _first_point(~old.exists, new, secants.first)
    new = new.unless(afresh & is_worse, old)

    kept = jnp.where(is_worse, jnp.minimum(ring.count, secants.own), ring.count)
    ring = ring.keep_newest(kept).forget(afresh)
    is_cold = afresh | ~old.exists & (ring.count == 0)
    largest = jnp.fmax(secants.cold_square, jnp.where(is_cold, new.square, 0))
    return Review(tree.replace(secants, ring=ring, first=first, cold_square=largest), new, afresh)


def has_risen(old: Anchor, new: Anchor) -> Flag:
    return old.exists & ~(new.square < old.square)


def _first_point(is_first: Flag, new: Anchor, first: Anchor) -> Anchor:
    """`new` if it `is_first`. A loop of no rounds leaves `first` in place; a branch copies it."""
    fixed = tree.stop_gradient((new, first))
    _, found = jax.lax.while_loop(lambda x: x[0], lambda x: (~x[0], fixed[0]), (is_first, fixed[1]))
    return known_value(
        found, lambda flag, x: tree.where(flag, *x), is_first, (new, first), stationary=False
    )
