"""The line search of Hung, Huang and Carter (2012), section 4.1."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ...core.algebra import divide, sqrt
from ...core.algebra.tree import where
from ...core.checks import require_choice, require_range
from ...core.scalars import Count, Flag, Real, Scalar, number
from .base import LARGEST_ANGLE, AbstractSearch, Trial

_MAX_TRIALS = 10


class _End(eqx.Module):
    angle: Scalar
    change: Scalar
    slope: Scalar


class Bracket(eqx.Module):
    short: _End
    long: _End  # at angle 0 until a trial has gone too far
    trials: Count

    @classmethod
    def empty(cls, dtype: Any) -> "Bracket":
        origin = _End(*[jnp.zeros((), dtype)] * 3)
        return cls(origin, origin, jnp.int32(0))


class WolfeConditions(eqx.Module):
    """The settings of `ofdft.Wolfe`, for a search that needs no import of optimistix."""

    c1: Real = number(1e-4, low=0, high=1)
    c2: Real = number(0.9, low=0, high=1)
    on: str = eqx.field(default="lagrangian", static=True)

    def __check_init__(self) -> None:
        require_range("c2 - c1", self.c2 - self.c1)
        require_choice("on", self.on, ("lagrangian", "energy"))

    def on_arc(self) -> AbstractSearch:
        """The search on the great circle, where both slopes and the chords are known."""
        return _WolfeOnArc(self.c1, self.c2, self.on)


class _WolfeOnArc(WolfeConditions, AbstractSearch):
    def init(self, dtype: Any) -> Bracket:
        return Bracket.empty(dtype)

    def step(self, trial: Trial, state: Bracket) -> tuple[Scalar, Flag, Flag, Bracket]:
        return judge_trial(self, trial, state, LARGEST_ANGLE)


def judge_trial(
    wolfe: WolfeConditions, trial: Trial, old: Bracket, largest: float
) -> tuple[Scalar, Flag, Flag, Bracket]:
    """The next angle, whether to accept this one, whether to give up, and the new bracket."""
    (first, last), change = trial.slopes, trial.reliable_change
    before, after = trial.energy_chords if wolfe.on == "energy" else trial.lagrangian_chords
    decreased = change <= wolfe.c1 * jnp.minimum(before, 0)
    too_long = ~(decreased & (last <= -wolfe.c2 * first))
    # On E the chords can ask for a step beyond the minimum, so a flat slope also passes.
    too_short = (after < wolfe.c2 * before) & (last < wolfe.c1 * first)
    trials = old.trials + 1
    last_chance = (trials >= _MAX_TRIALS) | (trial.angle >= largest)
    accept = (~too_long & ~too_short) | (decreased & last_chance)

    here = _End(trial.angle, change, last)
    short = where(old.short.angle == 0, _End(old.short.angle, old.short.change, first), old.short)
    new = Bracket(where(too_long, short, here), where(too_long, here, old.long), trials)
    closed = new.long.angle > 0
    margin = 0.05 * (new.long.angle - new.short.angle)
    guess = _cubic_minimum(where(closed, new.short, short), where(closed, new.long, here))
    inside = jnp.where(jnp.isfinite(new.long.change), guess, 0)
    inside = jnp.clip(inside, new.short.angle + margin, new.long.angle - margin)
    beyond = jnp.clip(guess, 1.1 * trial.angle, 10 * trial.angle)
    angle = jnp.where(closed, inside, jnp.minimum(beyond, largest))
    return angle, accept, ~accept & (trials >= _MAX_TRIALS), new


def _cubic_minimum(a: _End, b: _End) -> Scalar:
    """The minimum of the cubic through two ends, a before b; far ahead if it has none."""
    width = b.angle - a.angle
    rise = jnp.where(jnp.isfinite(b.change), b.change - a.change, 0)
    d1 = a.slope + b.slope - 3 * divide(rise, width)
    d2 = sqrt(d1 * d1 - a.slope * b.slope)
    bottom = b.slope - a.slope + 2 * d2
    found = (d2 > 0) & (bottom > 0)
    return jnp.where(found, b.angle - width * divide(b.slope + d2 - d1, bottom), 10 * b.angle)
