"""Descending: minimise the `Model` within a radius, at one Fock build a step.

A trial that raises the energy is not taken, but its pair is kept. A bad prediction has two possible
causes, and the new pair tells them apart. If the guess for the unexplored response was wrong, the
level shift is corrected. Otherwise the radius shrinks.
"""

import equinox as eqx
import jax.numpy as jnp

from ...core.algebra import divide, epsilon, tree
from ...core.scalars import Flag, Scalar
from ..frame import Orbitals, Point
from ..minimiser import stationary
from ..rotations import Rotations
from .model import Model
from .pairs import Explored

_FIRST_RADIUS, _LARGEST_RADIUS = 0.5, 10.0  # √Hartree
_LARGEST_TURN = 1.0  # radians, for any orbital in one step


class Descent(eqx.Module):
    radius: Scalar
    shift: Scalar
    predicted: Scalar  # the reduction that the pending trial should bring
    length: Scalar  # its length, in the scaled angles

    @classmethod
    def start(cls, like: Scalar) -> "Descent":
        zero = jnp.zeros_like(like)
        return cls(zero + _FIRST_RADIUS, zero, zero, zero)

    @property
    def cornered(self) -> Flag:
        return self.radius < 100 * epsilon(self.radius)

    def adapted(self, explored: Explored, actual: Scalar, distance: Scalar) -> "Descent":
        """After a trial that was `distance` away, and reduced the energy by `actual`."""
        shift = jnp.clip(explored.novel_response, 0.8 * self.shift, 2 * self.shift + 0.5)
        misjudged = (explored.novel_response - self.shift) * explored.novel_size * distance**2 / 2
        ratio, excused = (divide(x, self.predicted, 1.0) for x in (actual, actual + misjudged))
        wider = jnp.minimum(jnp.maximum(self.radius, 2 * self.length), _LARGEST_RADIUS)
        radius = jnp.where(ratio > 0.7, wider, self.radius)
        radius = jnp.where((ratio < 0.25) & (excused < 0.25), self.length / 2, radius)
        return tree.replace(self, shift=shift, radius=radius)

    def blindly_shrunk(self, when: Flag) -> "Descent":
        """After a failed trial that gave no pair to learn from."""
        return tree.replace(self, radius=jnp.where(when, self.radius / 4, self.radius))

    def step(
        self, rotations: Rotations, point: Point, explored: Explored, tol: Scalar
    ) -> tuple["Descent", Orbitals, Flag]:
        """The next trial's orbitals, and whether `point` is so good that none is needed."""
        model = Model.of(rotations, point.fock, explored, self.shift)
        step = model.minimise(self.radius)
        orbitals, share = rotations.rotate(step.angles, _LARGEST_TURN)
        # Along a flat valley, many steps of a tiny gain can add up.
        negligible = tol**2 * jnp.clip(10 * model.curvatures[0], 0.01, 1)
        arrived = stationary(point, tol) & ((step.gain() <= negligible) | self.cornered)
        pending = tree.replace(self, predicted=step.gain(share), length=share * step.length)
        return pending, orbitals, arrived
