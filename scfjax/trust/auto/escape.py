"""The escape from a saddle point: turn along the unstable mode, ever less, until E falls."""

import equinox as eqx
import jax.numpy as jnp

from ...core.algebra import epsilon, matmul
from ...core.scalars import Flag, Scalar
from ..energies import Matrices
from ..orbitals import Angles, Orbitals, Rotations

_FIRST_TURN, _LAST_TURN = 0.5, 1e-3  # radians
_LEAST_RADIUS = 0.05


class Escape(eqx.Module):
    turn: Scalar  # of the pending trial

    @classmethod
    def start(cls, like: Scalar) -> "Escape":
        return cls(jnp.full_like(like, _FIRST_TURN))

    def shorten(self) -> "Escape":
        return Escape(self.turn / 3)

    @property
    def is_hopeless(self) -> Flag:
        return self.turn < _LAST_TURN

    @property
    def radius(self) -> Scalar:
        """For the descent that follows."""
        return jnp.maximum(self.turn / 2, _LEAST_RADIUS)

    def orbitals(self, rotations: Rotations, fock: Matrices, direction: Angles) -> Orbitals:
        # At a symmetric saddle point the slope is mere rounding, which must not choose the way.
        uphill = matmul(rotations.gradient(fock), direction) > epsilon(fock) ** (2 / 3)
        return rotations.rotate(jnp.where(uphill, -self.turn, self.turn) * direction, 1.0)[0]
