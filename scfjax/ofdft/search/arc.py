"""The great circle along a direction, and what the line search is told of a point on it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...core.algebra import divide, sqrt
from ...core.scalars import Real, Scalar
from ...planewave.grid import Field
from .. import sphere
from ..functional import Problem
from ..sphere import Point
from .base import LARGEST_ANGLE, Trial

_LARGEST_FIRST_ANGLE = 0.5


class Arc(eqx.Module):
    """The great circle from the current point, and the search along it."""

    direction: Field  # tangent, not normalised
    lengths: Array  # |direction|/|φ| for each spin
    slopes: Array  # ∫ gradient · direction for each spin
    first_angle: Scalar
    angle: Scalar  # the next to try; 0 asks to evaluate the point itself
    search: Any

    @property
    def length(self) -> Scalar:
        return jnp.max(self.lengths)

    @property
    def angles(self) -> Array:
        """Each spin turns in proportion to its own share of the direction."""
        return self.angle * divide(self.lengths, self.length)

    def rotate(self, phi: Field) -> Field:
        return (
            jnp.cos(self.angles) * phi + divide(jnp.sin(self.angles), self.lengths) * self.direction
        )


def arc_along(problem: Problem, point: Point, direction: Field, share: Real, search: Any) -> Arc:
    """The arc whose first trial is this `share` of the direction."""
    lengths = sqrt(sphere.overlap(problem, direction, direction) / problem.electrons)
    slopes = sphere.overlap(problem, point.gradient, direction)
    # Eq. 4.12, without its small-angle approximation. A direction that is not downhill gets
    # no angle, which restarts the minimiser.
    angle = jnp.minimum(jnp.arctan(jnp.max(lengths)), _LARGEST_FIRST_ANGLE)
    angle = jnp.where(jnp.sum(slopes) < 0, jnp.minimum(share * angle, LARGEST_ANGLE), 0)
    return Arc(direction, lengths, slopes, angle, angle, search)


def describe_trial(problem: Problem, arc: Arc, old: Point, new: Point) -> Trial:
    angles = arc.angles
    # Slopes with respect to each spin's own angle. The new gradient is orthogonal to the new
    # φ, so its overlap with the turned tangent is that with the old one over cos θ.
    along = sphere.overlap(problem, new.gradient, arc.direction)
    first, last = divide(arc.slopes, arc.lengths), divide(along, arc.lengths * jnp.cos(angles))
    rates, sines = divide(arc.lengths, arc.length), jnp.sin(angles)
    inward = 4 * problem.electrons * jnp.sin(angles / 2) ** 2  # 2N (1 - cos θ)
    shift = new.chemical_potential - old.chemical_potential
    chords = jnp.sum(first * sines), jnp.sum(last * sines + shift * inward)
    radial = jnp.sum(old.chemical_potential * inward)
    change, noise = sphere.energy_change(old, new)
    return Trial(
        angle=arc.angle,
        change=change,
        noise=noise,
        slopes=(jnp.sum(first * rates), jnp.where(jnp.isfinite(change), jnp.sum(last * rates), 0)),
        lagrangian_chords=chords,
        energy_chords=(chords[0] - radial, chords[1] + radial),
    )
