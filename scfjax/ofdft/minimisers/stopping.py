"""When a density minimiser has converged, stalled or collapsed."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.algebra import tree
from ...core.outcome import RESULTS, first_result
from ...core.scalars import Count, Flag, Real, Scalar
from ..sphere import Point

_PATIENCE = 40  # evaluations with neither a lower energy nor a lower residual


class Stopping(eqx.Module):
    """The tolerances, and the record of progress that they are held against."""

    tol: Scalar
    energy_tol: Scalar
    energy_changes: Float[Array, "3"]
    lowest_residual: Scalar
    idle: Count
    failed_searches: Count

    @classmethod
    def start(cls, tol: Real, energy_tol: Real, dtype: Any) -> "Stopping":
        tolerances = jnp.asarray(tol, dtype), jnp.asarray(energy_tol, dtype)
        changes, none = jnp.full(3, jnp.inf, dtype), jnp.int32(0)
        return cls(*tolerances, changes, changes[0], none, none)

    def after(
        self, point: Point, change: Scalar, noise: Scalar, moved: Flag, failed: Flag
    ) -> "Stopping":
        """The record after a trial. It led to `point` if `moved`, by this `change` of energy."""
        changes = jnp.concatenate([jnp.abs(change)[None], self.energy_changes[:2]])
        better = (point.residual_norm < self.lowest_residual) | (moved & (change < -noise))
        return tree.replace(
            self,
            energy_changes=jnp.where(moved, changes, self.energy_changes),
            lowest_residual=jnp.minimum(self.lowest_residual, point.residual_norm),
            idle=jnp.where(better, 0, self.idle + 1),
            failed_searches=jnp.where(moved, 0, self.failed_searches + failed),
        )

    def is_met(self, point: Point) -> Flag:
        return (point.residual_norm <= self.tol) | (jnp.max(self.energy_changes) < self.energy_tol)

    @property
    def has_stalled(self) -> Flag:
        return (self.failed_searches >= 2) | (self.idle >= _PATIENCE)


def result_at(point: Point, noise: Scalar, converged: Flag, stalled: Flag) -> RESULTS:
    # The exact kinetic energy is never below von Weizsäcker's. An approximate one may dip a
    # little under it, but not by half.
    return first_result(
        (~jnp.isfinite(point.energy + point.residual_norm), RESULTS.nonfinite),
        (point.energies["kinetic"] < point.bosonic / 2 - noise, RESULTS.collapsed),
        (converged, RESULTS.converged),
        (stalled, RESULTS.stalled),
    )
