"""The descent: minimise the `Model` within a radius, at one Fock build a step.

A trial that raises the energy is not taken, but its pair is kept. A bad prediction has two possible
causes, and the new pair tells them apart. If the guess for the unexplored response was wrong, the
level shift is corrected. Otherwise the radius shrinks.
"""

import equinox as eqx
import jax.numpy as jnp

from ...core.algebra import divide, epsilon, tree
from ...core.scalars import Flag, Scalar
from ..minimiser import stationary
from ..orbitals import Orbitals, Point, Rotations
from .constants import Constants
from .model import Model
from .secants import SecantBasis


class Descent(eqx.Module):
    radius: Scalar
    shift: Scalar
    predicted: Scalar  # the reduction that the pending trial should bring
    length: Scalar  # its length, in the scaled angles

    @classmethod
    def start(cls, like: Scalar, constants: Constants) -> "Descent":
        zero = jnp.zeros_like(like)
        radius, shift = jnp.array([constants.first_radius, constants.first_shift], like.dtype)
        return cls(radius, shift, zero, zero)

    @property
    def has_collapsed(self) -> Flag:
        return self.radius < 100 * epsilon(self.radius)

    def update(
        self, secants: SecantBasis, actual: Scalar, distance: Scalar, constants: Constants
    ) -> "Descent":
        """After a trial that was `distance` away, and reduced the energy by `actual`."""
        lowest, highest = constants.shift_decay * self.shift, 2 * self.shift + 0.5
        shift = jnp.clip(constants.shift_share * secants.orthogonal_response, lowest, highest)
        shift_error = (
            (secants.orthogonal_response - self.shift) * secants.orthogonal_size * distance**2 / 2
        )
        ratio, corrected_ratio = (
            divide(x, self.predicted, 1.0) for x in (actual, actual + shift_error)
        )
        wider = jnp.minimum(jnp.maximum(self.radius, 2 * self.length), constants.largest_radius)
        radius = jnp.where(ratio > constants.good_ratio, wider, self.radius)
        poor = (ratio < constants.poor_ratio) & (corrected_ratio < constants.poor_ratio)
        radius = jnp.where(poor, self.length / 2, radius)
        return tree.replace(self, shift=shift, radius=radius)

    def shrink(self, when: Flag) -> "Descent":
        """After a failed trial that gave no pair to learn from."""
        return tree.replace(self, radius=jnp.where(when, self.radius / 4, self.radius))

    def step(
        self,
        rotations: Rotations,
        point: Point,
        secants: SecantBasis,
        tol: Scalar,
        constants: Constants,
    ) -> tuple["Descent", Orbitals, Flag]:
        """The next trial's orbitals, and whether `point` is so good that none is needed."""
        model = Model.of(rotations, point.fock, secants, self.shift, constants.least_gap)
        step = model.minimise(self.radius)
        orbitals, share = rotations.rotate(step.angles, constants.largest_turn)
        # Along a flat valley, many steps of a tiny gain can add up.
        negligible = tol**2 * jnp.clip(10 * model.curvatures[0], 0.01, 1)
        arrived = stationary(point, tol) & ((step.gain() <= negligible) | self.has_collapsed)
        pending = tree.replace(self, predicted=step.gain(share), length=share * step.length)
        return pending, orbitals, arrived
