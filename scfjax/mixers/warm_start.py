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
    """`drop_misfits`, for a mixer that has no other reason to go back to the `old` point."""
    secants, afresh, taken_back = drop_misfits(secants, old, new)
    return Review(note_first(secants, new, ~old.exists), new.unless(taken_back, old), afresh)


def drop_misfits(secants: Secants, old: Anchor, new: Anchor) -> tuple[Secants, Flag, Flag]:
    """Drop the carried secants after a jump, a poor first step, or any rise of the residual.

    Returns:
        The secants, whether to start afresh, and whether to do so from `old`. A first step that
        made matters worse is taken back, and so has cost one evaluation.
    """
    ring, is_worse = secants.ring, old.exists & ~(new.square < old.square)
    allowed = jnp.where(old.exists, _FIT**2 * old.square, _JUMP**2 * secants.cold_square)
    afresh = (secants.own == 0) & (ring.count > 0) & ~(new.square < allowed)
    taken_back = afresh & is_worse

    kept = jnp.where(is_worse, jnp.minimum(ring.count, secants.own), ring.count)
    ring = ring.keep_newest(kept).forget(afresh)
    is_cold = afresh | ~old.exists & (ring.count == 0)
    square = jnp.where(taken_back, old.square, new.square)
    largest = jnp.fmax(secants.cold_square, jnp.where(is_cold, square, 0))
    return tree.replace(secants, ring=ring, cold_square=largest), afresh, taken_back


def note_first(secants: Secants, point: Anchor, is_first: Flag) -> Secants:
    """A loop of one round or none leaves the first point in place, where a branch would copy it."""
    new, old = tree.stop_gradient(both := (point, secants.first))
    _, first = jax.lax.while_loop(lambda x: x[0], lambda x: (~x[0], new), (is_first, old))
    first = known_value(first, lambda f, x: tree.where(f, *x), is_first, both, stationary=False)
    return tree.replace(secants, first=first)
