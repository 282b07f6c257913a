"""Refilling: with point-group symmetry, move electrons to the irreps whose levels are lowest.

No rotation within the symmetry can do that. Like any trial, it is taken only if the energy falls.
"""

import equinox as eqx
import jax.numpy as jnp

from ...core.scalars import Flag, Scalar
from ..orbitals import Frame, Orbitals, Point


class Refill(eqx.Module):
    due_below: Scalar  # the residual norm below which it is worth a try

    @classmethod
    def start(cls, like: Scalar) -> "Refill":
        return cls(jnp.full_like(like, jnp.inf))

    def after(self, tried: Flag, accepted: Flag, point: Point) -> "Refill":
        """A failed try is repeated once the levels are ten times as accurate."""
        due = jnp.where(accepted, jnp.inf, point.residual_norm / 10)
        return Refill(jnp.where(tried, due, self.due_below))

    def proposal(self, frame: Frame, point: Point) -> tuple[Orbitals, Flag]:
        """The same orbitals in the order of their levels, and whether to try them."""
        orbitals = frame.in_filling_order(point.orbitals, frame.levels(point.orbitals, point.fock))
        assert frame.irreps is not None
        old, new = (
            jnp.sort(jnp.where(frame.filling, frame.irreps.of(c), -1))
            for c in (point.orbitals, orbitals)
        )
        return orbitals, point.idempotent & jnp.any(old != new) & (
            point.residual_norm < self.due_below
        )
