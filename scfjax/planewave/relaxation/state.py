"""The state of a relaxation, and when it ends."""

from typing import Any

import jax.numpy as jnp

from ...core.algebra import epsilon, tree
from ...core.outcome import RESULTS, AbstractState, Status, first_result
from ...core.scalars import Count, Flag, Real, Scalar
from ..extrapolation import BOND
from ..grid import Field
from .freedom import Freedom
from .geometry import Geometry, Point

# The largest error of the forces: before a move over their norm, and at the end over `tol`.
_SURE, _SETTLED = 0.3, 1 / 8


class State(AbstractState):
    """Where a relaxation has come to, and what it will try next.

    Attributes:
        point: The last one that was accepted.
        geometry: That of the next evaluation.
        electrons: What that evaluation starts from.
        memory: Of the method that moves the atoms.
        origin: The given geometry.
    """

    point: Point
    geometry: Geometry
    electrons: Any
    memory: Any
    origin: Geometry
    tol: Scalar

    @classmethod
    def first(
        cls, freedom: Freedom, start: Geometry, like: Field, electrons: Any, memory: Any, tol: Real
    ) -> "State":
        """Before any evaluation. The density is `like` that field."""
        nan = jnp.full((), jnp.nan, like.dtype)
        point = Point(start, nan, nan + start.no_change, nan + like, nan, nan)
        counts = {"num_evals": jnp.int32(0), "num_moves": jnp.int32(0)}
        status = Status(RESULTS.running, {"residual_norm": nan, "energy": nan}, counts)
        tolerance = jnp.asarray(tol, like.dtype)
        return cls(status, point, start, electrons, memory, freedom.origin, tolerance)

    def keeps_to(self, freedom: Freedom) -> Flag:
        """Whether it set out from that origin, and has changed only what may change."""
        change = freedom.change_to(self.geometry)
        misfits = freedom.change_to(self.origin), change - freedom.project(change)
        return abs(jnp.stack(misfits)).max() < epsilon(change) ** 0.5

    def is_relaxed(self, freedom: Freedom, trial: Point) -> Flag:
        """The forces must be small, and the electrons settled enough for them to be believed."""
        is_settled = trial.force_error <= _SETTLED * self.tol
        return is_settled & (freedom.largest_force(trial) <= self.tol)

    def evaluated(self, freedom: Freedom, trial: Point, failure: RESULTS, evals: Count) -> "State":
        """With the status after a `trial`. `failure` is that of the electrons, or `running`."""
        force = freedom.largest_force(trial)
        result = first_result(
            (failure != RESULTS.running, failure),
            (~jnp.isfinite(force + trial.energy), RESULTS.nonfinite),
            (self.is_relaxed(freedom, trial), RESULTS.converged),
        )
        counts = self.status.counts | {"num_evals": self.status.counts["num_evals"] + evals}
        status = Status(result, {"residual_norm": force, "energy": trial.energy}, counts)
        is_first = status.running & (counts["num_moves"] == 0)
        point = tree.where(is_first | (result == RESULTS.converged), trial, self.point)
        return tree.replace(self, status=status, point=point)

    def may_move(self, freedom: Freedom, trial: Point) -> Flag:
        """Whether the forces are too large to stay, and far larger than their own error."""
        gradient = freedom.gradient(trial).at[-3:].divide(BOND * freedom.num_atoms**0.5)
        is_sure = trial.force_error <= _SURE * tree.norm(gradient)
        return self.status.running & is_sure & (freedom.largest_force(trial) > self.tol)

    def moved(self, point: Point, geometry: Geometry, memory: Any, has_stalled: Flag) -> "State":
        """On its way from `point` to `geometry`."""
        counts = self.status.counts | {"num_moves": self.status.counts["num_moves"] + 1}
        status = Status(first_result((has_stalled, RESULTS.stalled)), self.status.metrics, counts)
        return tree.replace(self, status=status, point=point, geometry=geometry, memory=memory)
