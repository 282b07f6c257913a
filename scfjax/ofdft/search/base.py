"""A search on the great circle φ(θ) = φ cos θ + φ⊥ sin θ (Hung, Huang and Carter 2012, Eq. 4.4).

As in optimistix, a search never calls the energy: it is told about one trial, accepts it or not,
and names the next.
"""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ...core.scalars import Flag, Real, Scalar

LARGEST_ANGLE = 1.5  # just short of a right angle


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

    @property
    def reliable_change(self) -> Scalar:
        """`change`, or where that is lost in rounding, its estimate from the slopes."""
        estimate = self.angle * (self.slopes[0] + self.slopes[1]) / 2
        return jnp.where(jnp.abs(self.change) <= self.noise, estimate, self.change)


class AbstractSearch(eqx.Module):
    """Chooses how far to turn along a direction. An `optimistix.AbstractSearch` serves too."""

    @abc.abstractmethod
    def init(self, dtype: Any) -> Any:
        """The state at the start of each search."""

    @abc.abstractmethod
    def step(self, trial: Trial, state: Any) -> tuple[Scalar, Flag, Flag, Any]:
        """The next angle, whether to accept this trial, whether to give up, and the state."""

    def restart(self, state: Any, dtype: Any) -> tuple[Real, Any]:
        """After an accepted trial: the share of the next direction to try first, and the state."""
        return 1.0, self.init(dtype)
