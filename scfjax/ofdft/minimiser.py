"""The step that all density minimisers share: one evaluation, a search, and a direction."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from ..core.algebra import cast, divide, epsilon, tree
from ..core.checks import require_like, require_shape
from ..core.outcome import RESULTS, AbstractSolver, AbstractState, Method, Status, first_result
from ..core.scalars import Count, Flag, Real, Scalar
from ..planewave.grid import Field
from . import sphere
from .arc import Arc, arc_along, describe_trial
from .functional import Problem
from .preconditioners import AbstractPreconditioner
from .search import AbstractSearch
from .sphere import Point
from .stopping import Stopping, judge_progress


class Local(eqx.Module):
    """What a direction is computed from, at a point that has just been accepted.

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


class State(AbstractState):
    """The state of a density minimiser. `point` is the last accepted one, and so the best."""

    point: Point
    arc: Arc
    memory: Any
    preconditioner: Any
    stopping: Stopping
    method: Method = eqx.field(static=True)


class AbstractMinimiser(AbstractSolver):
    """A direction, a preconditioner and a search. A subclass supplies the direction."""

    preconditioner: eqx.AbstractVar[AbstractPreconditioner]
    search: eqx.AbstractVar[AbstractSearch]
    needs_hessian: ClassVar[bool] = False

    def start(self, problem: Problem) -> tuple[Field, Real]:
        """The default starting φ, and the FFTs that it took."""
        return problem.uniform, 0.0

    def init_memory(self, phi: Field) -> Any:
        """What the direction remembers between steps."""
        return None

    def remember(self, memory: Any, old: Point, new: Point, accepted: Flag) -> Any:
        """Take note of a trial. Large arrays are best updated here, where it happens in place."""
        return memory

    @abc.abstractmethod
    def direction(self, problem: Problem, local: Local, memory: Any) -> Direction:
        """The next direction, scaled so that φ + direction is a good first trial.

        Its `memory` is handed to `commit`.
        """

    def commit(self, memory: Any, update: Any) -> Any:
        """The memory after a new direction. Also called with `recall(memory)`, as a no-op."""
        return update

    def recall(self, memory: Any) -> Any:
        """The part of the memory that `direction` may change."""
        return memory

    def workspace(self) -> float:
        """Roughly how many grid-sized arrays the minimiser holds, for the memory limit."""
        return 12

    @eqx.filter_jit
    def init(
        self, problem: Problem, y0: Field | None = None, *, tol: Real = 0.0, energy_tol: Real = 0.0
    ) -> State:
        """Start from φ = `y0`, or from the default start. Nothing is evaluated yet."""
        return initial_state(cast(self, problem.grid.dtype), problem, y0, tol, energy_tol)

    @eqx.filter_jit
    def step(self, problem: Problem, state: State) -> State:
        """Evaluate the energy once. If the search accepts, choose the next direction."""
        return next_state(cast(self, problem.grid.dtype), problem, state)


def initial_state(
    solver: AbstractMinimiser, problem: Problem, y0: Field | None, tol: Real, energy_tol: Real
) -> State:
    dtype = problem.grid.dtype
    phi, ffts = solver.start(problem)
    if y0 is not None:
        if jnp.shape(y0) != problem.shape:
            raise ValueError(
                f"The starting φ has shape {jnp.shape(y0)}; it must be {problem.shape}."
            )
        given = jnp.asarray(y0, dtype)
        blank = jnp.all(given == 0)
        phi, ffts = jnp.where(blank, phi, given), blank * ffts
    phi = sphere.normalise(problem, phi)
    zero, infinity, none = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype), jnp.int32(0)
    by_spin = jnp.zeros_like(problem.electrons)
    energies = dict.fromkeys((*problem.terms, "ion_electron", "ion_ion"), zero)
    metrics = {"residual_norm": infinity, "energy": zero, "step_size": zero, "accepted": zero}
    counts = {f"num_{name}": none for name in ("evals", "iterations", "inner", "search_steps")}
    state = State(
        status=Status(
            first_result((~problem.ions.valid, RESULTS.invalid_problem)),
            metrics,
            counts | {"num_ffts": zero + problem.setup_ffts + jnp.asarray(ffts, dtype)},
        ),
        point=Point(phi, energies, zero, by_spin, jnp.zeros_like(phi), infinity),
        arc=Arc(jnp.zeros_like(phi), by_spin, by_spin, zero, zero, solver.search.init(dtype)),
        memory=solver.init_memory(phi),
        preconditioner=solver.preconditioner.prepare(problem),
        stopping=Stopping(
            zero + jnp.asarray(tol, dtype),
            zero + jnp.asarray(energy_tol, dtype),
            jnp.full(3, jnp.inf, dtype),
            infinity,
            none,
            none,
        ),
        method=Method.of(solver),
    )
    return problem.grid.spread(state)


def next_state(solver: AbstractMinimiser, problem: Problem, state: State) -> State:
    old, arc = state.point, state.arc
    fresh = arc.angle == 0
    phi = arc.trial(old.phi)
    if epsilon(phi) > 1e-10:
        phi = sphere.normalise(problem, phi)
    new, ffts, hessian = sphere.evaluate_counted(problem, phi, solver.needs_hessian)
    trial = describe_trial(problem, arc, old, new)
    angle, accepted, failed, search = solver.search.step(trial, arc.search)
    accepted, failed = accepted | fresh, failed & ~fresh
    point = tree.branch(accepted, new, old)
    stopping, result = judge_progress(state.stopping, point, trial, fresh, accepted, failed)
    memory = solver.remember(state.memory, old, new, accepted & ~fresh)
    prepared, upkeep = solver.preconditioner.update(problem, point, state.preconditioner)

    def choose() -> Direction:
        apply, setup = solver.preconditioner.at(problem, new, prepared)

        def precondition(vector: Field) -> tuple[Field, Real]:
            smoothed, ffts = apply(vector)
            require_shape(
                f"The inverse from `{type(solver.preconditioner).__name__}.at`", smoothed, phi.shape
            )
            return smoothed, ffts

        local = Local(new, precondition, hessian, fresh, divide(arc.angle, arc.first_angle, 1.0))
        found = solver.direction(problem, local, memory)
        name = f"`{type(solver).__name__}.direction`"
        require_shape(f"{name}, for its vector,", found.vector, phi.shape)
        require_like(
            f"The memory from {name}", found.memory, "that from `recall`", solver.recall(memory)
        )
        return _with_fixed_types(sphere.project(problem, new.phi, found.vector), found, setup)

    def keep() -> Direction:
        return _with_fixed_types(
            arc.direction, Direction(arc.direction, solver.recall(memory), 0.0), 0.0
        )

    turning = accepted & (result == RESULTS.running)
    direction = jax.lax.cond(turning, choose, keep)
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
        solver.commit(memory, direction.memory),
        prepared,
        stopping,
        state.method,
    )


def _with_fixed_types(vector: Field, found: Direction, more_ffts: Real) -> Direction:
    ffts = jnp.asarray(found.num_ffts + more_ffts, vector.dtype)
    return Direction(vector, found.memory, ffts, jnp.int32(found.num_inner))
