"""The step that all solvers on density matrices share: one build, then a decision."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.algebra import cast, epsilon, matmul, tree
from ..core.loop import solver_jit
from ..core.outcome import RESULTS, AbstractSolver, AbstractState, Method, Status, first_result
from ..core.scalars import Flag, Real, Scalar
from .energies import AbstractEnergy, Matrices
from .orbitals import Frame, Irreps, Orbitals, Point, sandwich
from .problem import Problem
from .symmetry import check_symmetry

_LARGEST_TURN = 0.1  # radians; of an orbital in the first step from a warm start that is kept


class Request(eqx.Module):
    """The next build: the Fock matrix of `density`, or its response to `change`."""

    orbitals: Orbitals
    density: Matrices
    idempotent: Flag
    change: Matrices
    respond: Flag

    @classmethod
    def at(cls, frame: Frame, orbitals: Orbitals) -> "Request":
        density = frame.density(orbitals)
        return cls(orbitals, density, jnp.array(True), jnp.zeros_like(density), jnp.array(False))

    @classmethod
    def first(cls, frame: Frame, guess: Point) -> "Request":
        """For the guess as it is, unless it is idempotent but for rounding."""
        nearest = cls.at(frame, guess.orbitals)
        idempotent = _are_same(nearest.density, guess.density)
        rough = tree.replace(nearest, density=guess.density, idempotent=idempotent)
        return tree.where(idempotent, nearest, rough)

    def arguments(self, frame: Frame) -> tuple[Matrices, Matrices]:
        return frame.ao_density(self.density), frame.ao_density(self.change)


def _are_same(first: Matrices, second: Matrices) -> Flag:
    return tree.norm(first - second) < 10 * epsilon(first) ** 0.5


class Move(eqx.Module):
    """A solver's decision: where it stands now, what it wants built, and whether it is done."""

    point: Point
    request: Request
    memory: Any
    result: RESULTS
    metrics: dict[str, Array]


class State(AbstractState):
    """`point` is the current iterate, and `best` the lowest so far, in the basis of `frame`.

    Before their first build both are the problem's guess, unless `point` is a warm start.
    """

    frame: Frame
    point: Point
    best: Point
    request: Request
    arguments: tuple[Matrices, Matrices]  # the request's matrices, in the problem's basis
    memory: Any
    tol: Scalar
    method: Method = eqx.field(static=True)

    @property
    def density(self) -> Matrices:
        """The current D, in the problem's basis and with a leading spin axis."""
        return self.frame.ao_density(self.point.density)

    @property
    def remark(self) -> str:
        """What the solver adds to `Solution.message`."""
        return getattr(self.memory, "remark", "") + self._remark_on_the_basis()

    def _remark_on_the_basis(self) -> str:
        """The products of D's elements cancel in F and in E, and leave their rounding."""
        if self.status.result == RESULTS.converged:
            return ""
        basis = np.asarray(self.frame.basis)
        density = basis @ np.asarray(self.best.density) @ basis.T
        largest, rounding = np.abs(density).max(), np.finfo(basis.dtype).eps * np.sum(density**2)
        # A step gains about the square of the residual, and is lost once E rounds by as much.
        if not (largest > 100 and 100 * rounding > self.best.residual_norm**2):
            return ""
        return (
            f" The cause is a nearly dependent basis: D has elements up to {largest:.0e}, so "
            f"rounding errors of {rounding:.0e} or more hide the minimum. Leave out more of the "
            "basis, with a smaller `span`, or in PySCF with "
            "`scf.addons.remove_linear_dep_(mf, 1e-4, force_pivoted_cholesky=True)`."
        )


class AbstractMinimiser(AbstractSolver):
    """A solver over idempotent density matrices. A subclass supplies the decision."""

    metrics: ClassVar[tuple[str, ...]] = ("accepted",)

    @abc.abstractmethod
    def init_memory(self, frame: Frame, start: Point, sites: Array) -> Any:
        """What the solver remembers between steps. `sites` are the problem's."""

    @abc.abstractmethod
    def decide(self, state: State, trial: Point) -> Move:
        """The move, given the outcome of `state.request`.

        After a response build, `trial.fock` holds the response. While `state.point` is not
        idempotent, the trial must be taken whatever its energy.
        """

    def forget(self, memory: Any) -> Any:
        """A first memory, without what a warm start has put into it."""
        return memory

    @property
    def asks_for_responses(self) -> bool:
        """Whether a request may be for a response build."""
        return True

    def findings(self, state: State) -> dict[str, Any]:
        """What the solver knows of the solution's stability; None if it has not looked."""
        return {"stable": None, "lowest_eigenvalue": None}

    def init(self, problem: Problem, y0: Array | None = None, *, tol: Real = 0.0) -> State:
        """Start from D = `y0`, or the problem's guess. Nothing is evaluated yet."""
        if problem.smearing is not None:
            raise ValueError("With smearing, D is not idempotent. Use `minimise` or `ThermalMap`.")
        problem = check_symmetry(problem if y0 is None else problem.with_start(y0))
        given = problem.frame(), problem.irreps, problem.guess, problem.sites
        return _initial_state(self, *given, jnp.asarray(tol, problem.dtype))

    def step(self, problem: Problem, state: State) -> State:
        """Make one Fock or response build, and decide on the next."""
        if problem.energy.loops_in_python(self, state):
            built = problem.energy.build(*state.arguments, state.request.respond)
            return _advance(self, state, check_symmetry(problem).irreps, *built)
        return _step(self, problem, state)


@solver_jit
def _initial_state(
    solver: AbstractMinimiser,
    stored: Frame,
    irreps: Irreps | None,
    guess: Matrices,
    sites: Array,
    tol: Scalar,
) -> State:
    frame, dtype = stored.with_irreps(irreps), stored.basis.dtype
    density = sandwich(frame.dual, guess.astype(dtype))
    orbitals = frame.lowest_of(-density)  # the natural orbitals
    zero, infinity, none = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype), jnp.int32(0)
    start = Point(orbitals, density, jnp.zeros_like(density), infinity, infinity, jnp.array(False))
    status = Status(
        first_result((~jnp.isfinite(density.sum()), RESULTS.invalid_problem)),
        {"residual_norm": infinity, "energy": infinity} | dict.fromkeys(solver.metrics, zero),
        {f"num_{name}": none for name in ("evals", "responses", "iterations")},
    )
    memory = cast(solver, dtype).init_memory(frame, start, sites)
    request = Request.first(frame, start)
    arguments = request.arguments(frame)
    return State(status, stored, start, start, request, arguments, memory, tol, Method.of(solver))


@solver_jit
def _step(solver: AbstractMinimiser, problem: Problem, state: State) -> State:
    energy, irreps = cast(problem.energy, problem.dtype), check_symmetry(problem).irreps
    # Under vmap, a choice between the two kinds of build would make both.
    is_known = not solver.asks_for_responses and type(energy).build is AbstractEnergy.build
    respond: Any = False if is_known else state.request.respond
    return _advance(solver, state, irreps, *energy.build(*state.arguments, respond))


@solver_jit
def _advance(
    solver: AbstractMinimiser, state: State, irreps: Irreps | None, energy: Scalar, matrix: Matrices
) -> State:
    frame, asked, dtype = state.frame.with_irreps(irreps), state.request, state.tol.dtype
    fock = frame.orthonormal_fock(matrix.astype(dtype))
    residual_norm = frame.residual_norm(asked.density, fock)
    energy = energy.astype(dtype)
    trial = Point(asked.orbitals, asked.density, fock, energy, residual_norm, asked.idempotent)
    move = cast(solver, dtype).decide(tree.replace(state, frame=frame), trial)
    starts_over = _has_jumped(state, move)
    move = jax.lax.cond(starts_over, lambda: _start_over(solver, frame, state, move), lambda: move)
    point = move.point
    broken = ~jnp.isfinite(point.energy + point.residual_norm) & ~starts_over
    result = first_result((broken, RESULTS.nonfinite), otherwise=move.result)
    lower = ~state.best.idempotent | (point.idempotent & (point.energy <= state.best.energy))
    best = tree.branch(~broken & (lower | (result == RESULTS.converged)), point, state.best)
    metrics = {name: jnp.asarray(value, dtype) for name, value in move.metrics.items()}
    # The energy of a guess that is not idempotent can lie below the minimum, and means nothing.
    shown = {"energy": point.energy, "residual_norm": point.residual_norm}
    metrics |= {name: jnp.where(point.idempotent, value, jnp.nan) for name, value in shown.items()}
    added = {
        "num_evals": 1,
        "num_responses": asked.respond,
        "num_iterations": state.point.idempotent & (metrics["accepted"] > 0),
    }
    counts = {name: count + added[name] for name, count in state.status.counts.items()}
    status, request = Status(result, metrics, counts), move.request
    arguments = request.arguments(frame)
    return State(
        status, state.frame, point, best, request, arguments, move.memory, state.tol, state.method
    )


def _has_jumped(state: State, move: Move) -> Flag:
    """Whether this was the build of a warm start, and shows it to be far from the solution."""
    is_warm = jnp.isinf(state.point.energy) & jnp.any(state.point.density != state.best.density)
    step = jax.lax.stop_gradient(move.request.density - state.point.density)

    def is_far() -> Flag:
        is_near = jnp.max(jnp.abs(jnp.linalg.eigvalsh(step))) < _LARGEST_TURN
        return ~(is_near & jnp.isfinite(move.point.energy))

    return jax.lax.cond(is_warm, is_far, lambda: jnp.array(False))


def _start_over(solver: AbstractMinimiser, frame: Frame, state: State, move: Move) -> Move:
    """Back to the problem's guess, as if there had been no warm start."""
    request, metrics = Request.first(frame, state.best), jax.tree.map(jnp.zeros_like, move.metrics)
    return Move(state.best, request, solver.forget(state.memory), RESULTS.running, metrics)


def is_state_of(problem: Problem, state: State) -> Flag:
    """Whether the problem has the state's overlap and electrons, and its best point's E and F.

    A guess that is not idempotent is forgotten at the next step, so its energy does not matter.
    """
    frame = state.frame.with_irreps(check_symmetry(problem).irreps)
    best, asked, eps = state.best, state.request, epsilon(state.tol)

    def close(a: Array, b: Array, share: float) -> Flag:
        return tree.norm(a - b) <= share * (1 + tree.norm(b))

    own = problem.frame()
    new, old = (matmul(dual, dual.T) for dual in (own.dual, frame.dual))
    same_electrons = close(own.density(asked.orbitals), asked.density, 100 * eps**0.5)
    energy, fock = cast(problem.energy, problem.dtype).evaluate(frame.ao_density(best.density))
    same_energy = close(energy, best.energy, eps ** (2 / 3))
    same_fock = close(frame.orthonormal_fock(fock), best.fock, eps**0.5)
    return (
        close(new, old, eps ** (2 / 3))
        & (same_electrons | ~asked.idempotent)
        & (same_energy & same_fock | ~best.idempotent)
    )


def stationary(point: Point, tol: Scalar) -> Flag:
    return point.idempotent & (point.residual_norm <= tol)
