"""The step that density minimisers share: one evaluation, the line search, and a direction."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from ...core.algebra import cast, divide, epsilon, tree
from ...core.checks import naming_misfits, require_like, require_shape
from ...core.outcome import RESULTS, AbstractSolver, Method
from ...core.scalars import Count, Flag, Real, Scalar
from ...planewave.grid import Field
from .. import sphere
from ..functional import Problem
from ..preconditioners import AbstractPreconditioner
from ..search import Search, search_on_arc
from ..search.arc import Arc, arc_along, describe_trial
from ..sphere import Point
from .state import State, first_point, next_status
from .stopping import Stopping, result_at

_MOST_SLOPE_LEFT = 0.5  # at the end of a step that should have reached the minimum


class Neighbourhood(eqx.Module):
    """A point that has just been accepted, and what is known of the energy around it.

    Attributes:
        point: The point.
        precondition: Applies M⁻¹ to a vector, and returns the result and the FFTs it took.
        hessian: Applies δ²E/δφ², if the minimiser `needs_hessian`.
        fresh: Whether to forget the past: at the start, and after a failed search.
        stretch: The last accepted angle over the one first tried.
    """

    point: Point
    precondition: Callable[[Field], tuple[Field, Real]]
    hessian: Callable[[Field], Field] | None
    fresh: Flag
    stretch: Scalar


class Direction(eqx.Module):
    """A proposed change of φ, what to remember of it, and what it cost."""

    vector: Field
    memory: Any
    num_ffts: Real
    num_inner: Count | int = 0


class AbstractMinimiser(AbstractSolver):
    """A direction, a preconditioner and a search. A subclass supplies the direction."""

    preconditioner: eqx.AbstractVar[AbstractPreconditioner]
    search: eqx.AbstractVar[Search]
    needs_hessian: ClassVar[bool] = False

    def start(self, problem: Problem) -> tuple[Field, Real]:
        """The default starting φ, and the FFTs that it took."""
        return problem.uniform, 0.0

    def init_memory(self, phi: Field) -> Any:
        """What the direction remembers between steps."""
        return None

    def record_trial(self, memory: Any, old: Point, new: Point, accepted: Flag) -> Any:
        """Take note of a trial. Large arrays are best updated here, where it happens in place."""
        return memory

    def inherit(self, memory: Any, earlier: Any) -> Any:
        """The first memory of a warm start. `earlier` is the last one before, as plain data."""
        return memory

    def forget(self, memory: Any, when: Flag) -> Any:
        """The memory after a failed search, or once what it has inherited proves wrong."""
        return memory

    @abc.abstractmethod
    def direction(self, problem: Problem, local: Neighbourhood, memory: Any) -> Direction:
        """The next direction, scaled so that φ + direction is a good first trial.

        Its `memory` is handed to `with_direction_memory`.
        """

    def direction_memory(self, memory: Any) -> Any:
        """The part of the memory that `direction` may change. Keep large arrays out of it."""
        return memory

    def with_direction_memory(self, memory: Any, update: Any) -> Any:
        """The whole memory, with `update` in place of its `direction_memory`."""
        return update

    def workspace(self) -> float:
        """Roughly how many grid-sized arrays the minimiser holds, for the memory limit."""
        return 12

    @eqx.filter_jit
    def init(
        self, problem: Problem, y0: Field | None = None, *, tol: Real = 0.0, energy_tol: Real = 0.0
    ) -> State:
        """Start from φ = `y0`, or from the default start. Nothing is evaluated yet."""
        solver = cast(self, dtype := problem.grid.dtype)
        point, status = first_point(problem, y0, solver.start(problem))
        zero, by_spin = jnp.zeros((), dtype), jnp.zeros_like(problem.electrons)
        searching = search_on_arc(solver.search).init(dtype)
        arc = Arc(jnp.zeros_like(point.phi), by_spin, by_spin, zero, zero, searching)
        memory, prepared = solver.init_memory(point.phi), solver.preconditioner.prepare(problem)
        stopping = Stopping.start(tol, energy_tol, dtype)
        state = State(status, point, arc, memory, prepared, stopping, Method.of(solver))
        return problem.grid.spread(state)

    @eqx.filter_jit
    def step(self, problem: Problem, state: State) -> State:
        """Evaluate the energy once. If the search accepts, choose the next direction."""
        solver = cast(self, dtype := problem.grid.dtype)
        search, old, arc = search_on_arc(solver.search), state.point, state.arc

        # At the start or after a failed search the angle is zero: the point itself is evaluated.
        fresh, phi = arc.angle == 0, arc.rotate(old.phi)
        if epsilon(phi) > 1e-10:  # in float32 the norm would drift
            phi = sphere.normalise(problem, phi)
        new, ffts, hessian = sphere.evaluate_with_cost(problem, phi, solver.needs_hessian)

        trial = describe_trial(problem, arc, old, new)
        angle, accepted, failed, searching = search.step(trial, arc.search)
        moved, accepted, failed = accepted & ~fresh, accepted | fresh, failed & ~fresh
        point = _choose_point(accepted, new, old)
        stopping = state.stopping.after(point, trial.change, trial.noise, moved, failed)
        result = result_at(point, trial.noise, stopping.is_met(point), stopping.has_stalled)
        # All that the memory holds during the first search comes from another problem.
        searches = state.status.counts["num_iterations"]
        missed = ~accepted | (abs(trial.slopes[1]) > _MOST_SLOPE_LEFT * abs(trial.slopes[0]))
        memory = solver.forget(state.memory, (fresh & (searches > 0)) | (missed & (searches == 1)))
        memory = solver.record_trial(memory, old, new, moved)
        prepared, upkeep = solver.preconditioner.update(problem, point, state.preconditioner)

        turns = accepted & (result == RESULTS.running)
        same = Direction(arc.direction, solver.direction_memory(memory), 0.0)
        direction = jax.lax.cond(
            turns,
            lambda: _new_direction(solver, problem, new, hessian, state.arc, memory, prepared),
            lambda: _with_fixed_types(same.vector, same, 0.0),
        )
        new_arc = arc_along(problem, point, direction.vector, *search.restart(searching, dtype))
        onward = tree.replace(arc, angle=jnp.where(accepted | failed, 0, angle), search=searching)
        # The direction is left out of the selection, which would copy it.
        arc = tree.branch(turns, *(tree.replace(a, direction=None) for a in (new_arc, onward)))
        arc = tree.replace(arc, direction=direction.vector)

        counts = {
            "num_evals": 1,
            "num_iterations": turns,
            "num_inner": direction.num_inner,
            "num_search_steps": ~fresh,
            "num_ffts": ffts + upkeep + direction.num_ffts,
        }
        status = next_status(state.status, result, point, trial.angle, accepted, **counts)
        memory = solver.with_direction_memory(memory, direction.memory)
        return State(status, point, arc, memory, prepared, stopping, state.method)


def _choose_point(accepted: Flag, new: Point, old: Point) -> Point:
    """The fields are selected in place. A branch would copy them twice."""
    numbers = (tree.replace(point, phi=None, gradient=None) for point in (new, old))
    phi, gradient = tree.where(accepted, (new.phi, new.gradient), (old.phi, old.gradient))
    return tree.replace(tree.branch(accepted, *numbers), phi=phi, gradient=gradient)


def _new_direction(
    solver: AbstractMinimiser,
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
        name = f"The inverse from `{type(solver.preconditioner).__name__}.at`"
        with naming_misfits(name, vector):
            smoothed, ffts = apply(vector)
        require_shape(name, smoothed, point.phi.shape)
        return smoothed, ffts

    stretch = divide(arc.angle, arc.first_angle, 1.0)
    around = Neighbourhood(point, precondition, hessian, arc.angle == 0, stretch)
    found, name = solver.direction(problem, around, memory), f"`{type(solver).__name__}.direction`"
    require_shape(f"{name}, for its vector,", found.vector, point.phi.shape)
    expected = solver.direction_memory(memory)
    require_like(f"The memory from {name}", found.memory, "that from `direction_memory`", expected)
    return _with_fixed_types(sphere.project(problem, point.phi, found.vector), found, setup)


def _with_fixed_types(vector: Field, found: Direction, more_ffts: Real) -> Direction:
    ffts = jnp.asarray(found.num_ffts + more_ffts, vector.dtype)
    return Direction(vector, found.memory, ffts, jnp.int32(found.num_inner))
