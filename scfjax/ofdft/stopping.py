"""When a density minimiser has converged, stalled or collapsed."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.algebra import tree
from ..core.outcome import RESULTS, first_result
from ..core.scalars import Count, Flag, Scalar
from .search import Trial
from .sphere import Point

_PATIENCE = 40  # evaluations with neither a lower energy nor a lower residual


class Stopping(eqx.Module):
    """The tolerances, and the record of progress that they are held against."""

    tol: Scalar
    energy_tol: Scalar
    energy_changes: Float[Array, "3"]
    lowest_residual: Scalar
    idle: Count
    failed_searches: Count


def judge_progress(
    stopping: Stopping, point: Point, trial: Trial, fresh: Flag, accepted: Flag, failed: Flag
) -> tuple[Stopping, RESULTS]:
    moved = accepted & ~fresh
    changes = jnp.concatenate([jnp.abs(trial.change)[None], stopping.energy_changes[:2]])
    changes = jnp.where(moved, changes, stopping.energy_changes)
    better = (point.residual_norm < stopping.lowest_residual) | (
        moved & (trial.change < -trial.noise)
    )
    stopping = tree.replace(
        stopping,
        energy_changes=changes,
        lowest_residual=jnp.minimum(stopping.lowest_residual, point.residual_norm),
        idle=jnp.where(better, 0, stopping.idle + 1),
        failed_searches=jnp.where(moved, 0, stopping.failed_searches + failed),
    )
    # The exact kinetic energy is never below von Weizsäcker's. An approximate one may dip a
    # little under it, but not by half.
    collapsed = point.energies["kinetic"] < point.bosonic / 2 - trial.noise
    settled = (point.residual_norm <= stopping.tol) | (jnp.max(changes) < stopping.energy_tol)
    return stopping, first_result(
        (~jnp.isfinite(point.energy + point.residual_norm), RESULTS.nonfinite),
        (collapsed, RESULTS.collapsed),
        (settled, RESULTS.converged),
        ((stopping.failed_searches >= 2) | (stopping.idle >= _PATIENCE), RESULTS.stalled),
    )
