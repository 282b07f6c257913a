"""The electron-conserving line search of Hung, Huang and Carter (2012), section 4.1.

The path is the great circle φ(θ) = φ cos θ + φ⊥ sin θ (Eq. 4.4). As in optimistix, a search
never calls the energy: it is told about one trial, accepts it or not, and names the next.
"""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ..core.algebra import divide, sqrt
from ..core.algebra.tree import where
from ..core.checks import require_choice, require_range
from ..core.scalars import Count, Flag, Real, Scalar, number

_MAX_TRIALS = 10
_RIGHT_ANGLE = 1.5


class Trial(eqx.Module):
    """What is known about a trial angle. A pair holds a value at θ = 0 and at the trial.

    Attributes:
        angle: θ.
        change: E(θ) - E(0). It is infinite if the trial is unusable.
        noise: The rounding error of `change`.
        slopes: dE/dθ.
        lagrangian_chords: ∇L · (φ(θ) - φ), with μ0 fixed at its value at θ = 0.
        energy_chords: ∇E · (φ(θ) - φ).
    """

    angle: Scalar
    change: Scalar
    noise: Scalar
    slopes: tuple[Scalar, Scalar]
    lagrangian_chords: tuple[Scalar, Scalar]
    energy_chords: tuple[Scalar, Scalar]


class AbstractSearch(eqx.Module):
    """Chooses how far to go along a direction."""

    @abc.abstractmethod
    def init(self, dtype: Any) -> Any:
        """The state at the start of each search."""

    @abc.abstractmethod
    def step(self, trial: Trial, state: Any) -> tuple[Scalar, Flag, Flag, Any]:
        """The next angle, whether to accept this trial, whether to give up, and the state."""


class _End(eqx.Module):
    angle: Scalar
    change: Scalar
    slope: Scalar


class _Bracket(eqx.Module):
    short: _End
    long: _End  # at angle 0 until a trial has gone too far
    trials: Count


class Wolfe(AbstractSearch):
    """Bracket and interpolate until the modified Wolfe conditions hold (Eqs. 4.7 and 4.8).

    The slope at the accepted angle is also at most `c2` times the first in size, which
    conjugate gradients need. Where the energy change is lost in rounding, it is estimated from
    the slopes.

    Attributes:
        c1: The share of the predicted decrease that a step must achieve.
        c2: The share of the first slope that may remain.
        on: `"lagrangian"` or `"energy"`: whose gradient enters the conditions.
    """

    c1: Real = number(1e-4)
    c2: Real = number(0.9)
    on: str = eqx.field(default="lagrangian", static=True)

    def __check_init__(self) -> None:
        require_range("c1", self.c1, 0, 1)
        require_range("c2", self.c2, 0, 1)
        require_range("c2 - c1", self.c2 - self.c1)
        require_choice("on", self.on, ("lagrangian", "energy"))

    def init(self, dtype: Any) -> _Bracket:
        origin = _End(*[jnp.zeros((), dtype)] * 3)
        return _Bracket(origin, origin, jnp.int32(0))

    def step(self, trial: Trial, state: _Bracket) -> tuple[Scalar, Flag, Flag, _Bracket]:
        first, last = trial.slopes
        before, after = trial.energy_chords if self.on == "energy" else trial.lagrangian_chords
        estimate = trial.angle * (first + last) / 2
        change = jnp.where(jnp.abs(trial.change) <= trial.noise, estimate, trial.change)
        decreased = change <= self.c1 * jnp.minimum(before, 0)
        too_long = ~(decreased & (last <= -self.c2 * first))
        # On E the chords can ask for a step beyond the minimum, so a flat slope also passes.
        too_short = (after < self.c2 * before) & (last < self.c1 * first)
        trials = state.trials + 1
        last_chance = (trials >= _MAX_TRIALS) | (trial.angle >= _RIGHT_ANGLE)
        accept = (~too_long & ~too_short) | (decreased & last_chance)

        here = _End(trial.angle, change, last)
        short = _End(state.short.angle, state.short.change, state.short.slope)
        short = where(short.angle == 0, _End(short.angle, short.change, first), short)
        bracket = _Bracket(where(too_long, short, here), where(too_long, here, state.long), trials)
        closed = bracket.long.angle > 0
        width = bracket.long.angle - bracket.short.angle
        guess = _cubic_minimum(
            where(closed, bracket.short, short), where(closed, bracket.long, here)
        )
        inside = jnp.clip(
            jnp.where(jnp.isfinite(bracket.long.change), guess, 0),
            bracket.short.angle + 0.05 * width,
            bracket.long.angle - 0.05 * width,
        )
        beyond = jnp.clip(guess, 1.1 * trial.angle, 10 * trial.angle)
        angle = jnp.where(closed, inside, jnp.minimum(beyond, _RIGHT_ANGLE))
        return angle, accept, ~accept & (trials >= _MAX_TRIALS), bracket


def _cubic_minimum(a: _End, b: _End) -> Scalar:
    """The minimum of the cubic through two ends, a before b; far ahead if it has none."""
    width = b.angle - a.angle
    rise = jnp.where(jnp.isfinite(b.change), b.change - a.change, 0)
    d1 = a.slope + b.slope - 3 * divide(rise, width)
    d2 = sqrt(d1 * d1 - a.slope * b.slope)
    bottom = b.slope - a.slope + 2 * d2
    found = (d2 > 0) & (bottom > 0)
    return jnp.where(found, b.angle - width * divide(b.slope + d2 - d1, bottom), 10 * b.angle)
