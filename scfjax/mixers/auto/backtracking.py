"""Backtracking: `Auto` tries a step again at another length if it overshoots or undershoots."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from ...core.algebra import divide, sqrt, tree
from ...core.scalars import Flag, Scalar
from ..anchor import Anchor
from ..space import Space

_OVERSHOOT = 30.0  # a residual that changes by this factor is not learned from
_UNDERSHOOT = 0.01  # nor is a first step that changes it by less than this share
_AIM = 0.5  # the change that a step is rescaled to give
_RETREAT = 0.25  # the share of a step to keep after a residual that is not finite
_LEAST_SHARE, _MOST_SHARE = 1e-3, 1e4


class Retries(eqx.Module):
    """What the rejected trials from the present anchor have shown."""

    retreat: Scalar  # the share of its step to keep if the next residual is not finite
    overshoot: Scalar  # the relative change of the last residual that overshot, or 0

    @classmethod
    def none(cls, dtype: Any) -> "Retries":
        return cls(jnp.full((), _RETREAT, dtype), jnp.zeros((), dtype))


class Trial(NamedTuple):
    pair: dict[str, PyTree]  # Δx and Δf from the anchor
    rejected: Flag
    share: Scalar  # of Δx, to try next if rejected
    stale: Flag  # the map no longer gives the anchor's residual, so the history is void
    retries: Retries


def judge_trial(space: Space, anchor: Anchor, new: Anchor, retries: Retries, first: Flag) -> Trial:
    """Reject a point whose residual is not finite, far too different, or at first hardly changed.

    If a far shorter step overshoots just as much, the step was not the cause: the map has a
    memory, such as an iterative eigensolver that has found a lower state.
    """
    nonfinite = ~jnp.isfinite(new.square)
    broken = anchor.exists & nonfinite
    pair = anchor.pair(new.unless(nonfinite, tree.replace(anchor, y=new.y)))
    change = sqrt(divide(space.square(pair["f"]).sum(), anchor.square, 1.0))
    overshot, undershot = change > _OVERSHOOT, first & (change < _UNDERSHOOT)
    stale = overshot & (retries.overshoot > 0) & (change > retries.overshoot / 2)
    rejected = anchor.exists & (broken | undershot | overshot) & ~stale
    rescale = jnp.clip(divide(_AIM, change, _MOST_SHARE), _LEAST_SHARE, _MOST_SHARE)
    share = jnp.where(broken, retries.retreat, rescale)
    retreat = jnp.where(broken, jnp.maximum(retries.retreat / 2, _LEAST_SHARE), _RETREAT)
    measured = overshot & jnp.isfinite(change)
    overshoot = jnp.where(rejected, jnp.where(measured, change, retries.overshoot), 0)
    return Trial(pair, rejected, share, stale, Retries(retreat, overshoot))
