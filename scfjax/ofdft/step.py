"""The step that all density minimisers share: one evaluation, a search, and a direction."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from ..core.algebra import divide, epsilon, tree
from ..core.checks import require_like, require_shape
from ..core.outcome import RESULTS, Status
from ..core.scalars import Flag, Real
from ..planewave.grid import Field
from . import sphere
from .arc import Arc, arc_along, describe_trial
from .directions.base import Direction, Neighbourhood
from .functional import Problem
from .sphere import Point
from .state import State
from .stopping import judge_progress

if TYPE_CHECKING:
    from .minimiser import AbstractMinimiser


def next_state(solver: "AbstractMinimiser", problem: Problem, state: State) -> State:
    old, arc = state.point, state.arc
    fresh = arc.angle == 0  # at the start or after a failed search, the point itself is evaluated
    phi = arc.trial(old.phi)
    if epsilon(phi) > 1e-10:  # in float32 the norm would drift
        phi = sphere.normalise(problem, phi)
    new, ffts, hessian = sphere.evaluate_counted(problem, phi, solver.needs_hessian)
    trial = describe_trial(problem, arc, old, new)
    angle, accepted, failed, search = solver.search.step(trial, arc.search)
    accepted, failed = accepted | fresh, failed & ~fresh
    point = tree.branch(accepted, new, old)
    stopping, result = judge_progress(state.stopping, point, trial, fresh, accepted, failed)
    memory = solver.record_trial(state.memory, old, new, accepted & ~fresh)
    prepared, upkeep = solver.preconditioner.update(problem, point, state.preconditioner)

    turning = accepted & (result == RESULTS.running)
    same = Direction(arc.direction, solver.direction_memory(memory), 0.0)
    direction = jax.lax.cond(
        turning,
        lambda: _new_direction(solver, problem, new, hessian, arc, memory, prepared),
        lambda: _with_fixed_types(arc.direction, same, 0.0),
    )
    turned = arc_along(problem, point, direction.vector, solver.search.init(phi.dtype))
    onward = tree.replace(arc, angle=jnp.where(accepted | failed, 0, angle), search=search)
    # The direction is left out of the selection, which would copy it.
    arc = tree.branch(turning, *(tree.replace(a, direction=None) for a in (turned, onward)))

    metrics = {
        "residual_norm": point.residual_norm,
        "energy": point.energy,
        "step_size": trial.angle,
        "accepted": accepted.astype(phi.dtype),
    }
    added = {
        "num_evals": 1,
        "num_iterations": turning,
        "num_inner": direction.num_inner,
        "num_search_steps": ~fresh,
        "num_ffts": ffts + upkeep + direction.num_ffts,
    }
    counts = {name: count + added[name] for name, count in state.status.counts.items()}
    return State(
        Status(result, metrics, counts),
        point,
        tree.replace(arc, direction=direction.vector),
        solver.with_direction_memory(memory, direction.memory),
        prepared,
        stopping,
        state.method,
    )


def _new_direction(
    solver: "AbstractMinimiser",
    problem: Problem,
    point: Point,
    hessian: Callable[[Field], Field] | None,
    arc: Arc,
    memory: Any,
    prepared: Any,
) -> Direction:
    """Ask the solver at the point where `arc` has ended, and check what a user's parts return."""
    apply, setup = solver.preconditioner.at(problem, point, prepared)

    def precondition(vector: Field) -> tuple[Field, Real]:
        smoothed, ffts = apply(vector)
        name = f"The inverse from `{type(solver.preconditioner).__name__}.at`"
        require_shape(name, smoothed, point.phi.shape)
        return smoothed, ffts

    fresh: Flag = arc.angle == 0
    stretch = divide(arc.angle, arc.first_angle, 1.0)
    around = Neighbourhood(point, precondition, hessian, fresh, stretch)
    found, name = solver.direction(problem, around, memory), f"`{type(solver).__name__}.direction`"
    require_shape(f"{name}, for its vector,", found.vector, point.phi.shape)
    expected = solver.direction_memory(memory)
    require_like(f"The memory from {name}", found.memory, "that from `direction_memory`", expected)
    return _with_fixed_types(sphere.project(problem, point.phi, found.vector), found, setup)


def _with_fixed_types(vector: Field, found: Direction, more_ffts: Real) -> Direction:
    ffts = jnp.asarray(found.num_ffts + more_ffts, vector.dtype)
    return Direction(vector, found.memory, ffts, jnp.int32(found.num_inner))
