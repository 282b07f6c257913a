"""How far the forces are from those of the self-consistent density.

Their error is a factor times the root of the energy's. That factor is measured whenever two cycles
have the same geometry, since it is far larger where, for one, a moment is soft.
"""

import equinox as eqx
import jax.numpy as jnp

from ...core.algebra import divide, sqrt, tree
from ...core.scalars import Count, Flag, Scalar
from ...planewave.relaxation.geometry import Change

_LEAST_FACTOR = 0.18  # in atomic units; it is about that of simple metals and molecules
_UNCHECKED = 3  # geometries in a row that may have a single cycle


class ForceError(eqx.Module):
    """The `factor`, and what the last cycle gave.

    Attributes:
        moves: The relaxation's count of them, at that cycle.
        checked: That count when the factor was last measured.
    """

    factor: Scalar
    slope: Change
    energy_error: Scalar
    moves: Count
    checked: Count

    @classmethod
    def unknown(cls, slope: Change) -> "ForceError":
        factor, never = jnp.asarray(_LEAST_FACTOR, slope.dtype), jnp.int32(-1 - _UNCHECKED)
        return cls(factor, slope, factor + jnp.inf, never, never)

    def after(self, slope: Change, energy_error: Scalar, moves: Count) -> "ForceError":
        """With one more cycle."""
        has_stayed: Flag = moves == self.moves
        measured = divide(tree.norm((slope - self.slope)[:-3]), sqrt(self.energy_error))
        factor = jnp.maximum(jnp.maximum(measured, self.factor / 2), _LEAST_FACTOR)
        factor, checked = tree.where(has_stayed, (factor, moves), (self.factor, self.checked))
        return ForceError(factor, slope, energy_error, moves, checked)

    @property
    def estimate(self) -> Scalar:
        is_known = self.moves - self.checked <= _UNCHECKED
        return jnp.where(is_known, self.factor * sqrt(self.energy_error), jnp.inf)
