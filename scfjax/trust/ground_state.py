"""The minimum of a problem."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, Unpack

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from ..core.algebra import epsilon, tree
from ..core.checks import require_instance
from ..core.derivatives import AbstractAdjoint, Unrolled, refusing_derivative
from ..core.loop import (
    AbstractSolve,
    Loop,
    Options,
    Run,
    SolveOptions,
    is_staged,
    iterate_on_host,
    solver_jit,
    with_solve_options,
)
from ..core.outcome import Solution, finish
from ..core.scalars import is_traced
from .auto import Auto
from .minimiser import AbstractMinimiser, State, is_state_of
from .orbitals.irreps import Irreps
from .orbitals.rotations import Rotations
from .problem import Problem
from .response.canonical import with_fixed_signs
from .response.implicit import describe, describe_unrolled, unstacked, with_derivatives
from .response.orders import up_to_order
from .search import Search
from .short_paths import refusing_short_path
from .symmetry import irreps_in_force
from .thermal.minimum import smeared_minimum

Watch: TypeAlias = Callable[[State], State]


class _Default(int):
    """A `max_steps` that the user did not give, so that the solver may choose another."""


MAX_STEPS = _Default(1000)
NEEDS_FLOAT64 = (
    "This problem needs float64. To use it under jit, vmap or grad, call "
    'jax.config.update("jax_enable_x64", True) at start-up.'
)
_SYMMETRIC = (
    "Steps that keep a symmetry cannot follow a field that breaks it, so Unrolled gives no "
    "derivative by the Hamiltonian. Use Implicit, or turn the symmetry off."
)
_ONLY_FINDINGS = (
    "`lowest_eigenvalue` is an estimate, and `minima` a record of the search, so neither has a "
    "derivative. For that of a minimum, solve again with its `value` as `y0`."
)


@with_solve_options(max_steps=MAX_STEPS)
def minimise(
    problem: Problem,
    solver: AbstractMinimiser | None = None,
    y0: Array | None = None,
    **options: Unpack[SolveOptions],
) -> Solution:
    """Minimise an energy over idempotent density matrices.

    Args:
        problem: The overlap, the electrons and the energy.
        solver: The solver. Default: `Auto()`. With smearing it is a mixer.
        y0: A starting density matrix, such as an earlier solution's `value`, in place of the
            problem's guess.
        **options: The `SolveOptions`. `tol` bounds the Frobenius norm of FDS - SDF, with D counting
            both electrons of a closed shell, and defaults to 1e-6, or 1e-3 in float32.
            `max_steps`, 1000 by default, counts Fock and response builds. `Search` has its
            `budget` in place of that default.

    Returns:
        A `Solution` whose `value` is D. It also has `energy`, `fock`, canonical `orbitals`
        (occupied first), `orbital_energies`, `occupations`, `gap` and `aufbau`; and `stable`
        and `lowest_eigenvalue`, which are None if the solver did not check. With smearing it has
        `energy`, `free_energy` and `fock`, and `tol` is that of `scfjax.fixed_point`.
    """
    return watched_minimum(problem, solver, y0, options, None)


def watched_minimum(
    problem: Problem,
    solver: AbstractMinimiser | None,
    y0: Array | None,
    given: Any,
    watch: Watch | None,
) -> Solution:
    """`minimise`. With `watch` it loops in Python, and passes each new state through that."""
    require_instance("problem", problem, Problem, "trust.Problem(overlap, electrons, energy)")
    traced = is_traced((problem, solver, y0, given["tol"])) or is_staged()
    if problem.float64 and problem.dtype != "float64":
        if traced:
            raise ValueError(NEEDS_FLOAT64)
        with jax.enable_x64(True):
            solution = watched_minimum(problem, solver, y0, given | {"throw": False}, watch)
            return finish(jax.device_get(solution), given["throw"])
    if y0 is not None:
        problem = tree.replace(problem, guess=problem.stacked(y0))
    problem = problem.with_checked_core()
    problem = tree.replace(problem, energy=problem.energy.afresh(problem.guess))
    problem = tree.replace(problem, irreps=irreps_in_force(problem))
    if problem.smearing is not None:
        return _within_limits(smeared_minimum(problem, solver, given), given["adjoint"])
    solver = Auto() if solver is None else solver
    require_instance("solver", solver, AbstractMinimiser, "trust.Auto()")
    if isinstance(given["adjoint"], Unrolled) and isinstance(solver, Search):
        raise ValueError("trust.Search has no numbers to tune, and is not unrolled. Use Implicit.")
    if given["max_steps"] is MAX_STEPS:
        given = given | {"max_steps": solver.most_steps(MAX_STEPS)}
    checked = Options.of(given, problem.dtype, (1e-6, 1e-3))
    if not problem.energy.loops_in_python(problem, solver, checked) and watch is None:
        solution = _within_limits(_Minimisation(problem, solver).run(checked), checked.adjoint)
        return finish(_without_padding(solution), given["throw"])
    if traced:
        raise ValueError(
            f"{type(problem.energy).__name__} is computed outside JAX, so this problem cannot "
            "run under jit, vmap or grad."
        )
    start, watch = solver.init(problem, tol=checked.tol), watch or (lambda state: state)
    is_own = functools.partial(is_state_of, problem)
    run = iterate_on_host(lambda state: watch(solver.step(problem, state)), start, checked, is_own)
    return finish(
        _without_padding(_solution(solver, run, problem.irreps, None, None)), given["throw"]
    )


def _within_limits(solution: Solution, adjoint: AbstractAdjoint) -> Solution:
    """The rules for a step's eigenvectors and for its model hold to first order."""
    if not (isinstance(adjoint, Unrolled) and is_traced(solution)):
        return solution
    refusal = "Unrolled, trust.minimise has first derivatives only. Use Implicit for higher ones."
    return up_to_order(1, solution, solution, refusal)


def _without_padding(solution: Solution) -> Solution:
    """Under a trace, a search's list of minima has a fixed length."""
    minima = solution.properties.get("minima")
    if minima is None or is_traced(solution.result):
        return solution
    found = [each for each in minima if np.isfinite(tree.stop_gradient(each.energy))]
    return tree.replace(solution, properties=solution.properties | {"minima": found})


class _Minimisation(AbstractSolve):
    problem: Problem
    solver: AbstractMinimiser

    def loop(self, prepared: None, options: Options) -> Loop:
        problem = self.problem.traceable()
        seen, solver, tol = options.adjoint.guard((problem, self.solver, options.tol))
        if problem.irreps is not None and not options.implicit:
            fields = getattr(seen.energy, "core", seen.energy)
            seen = tree.replace(seen, overlap=refusing_derivative(seen.overlap, fields, _SYMMETRIC))
        return Loop(
            start=lambda: solver.init(seen, tol=tol),
            step=Partial(type(solver).step, solver, seen),
            conclude=lambda run: _solution(solver, run, problem.irreps, problem, options),
            is_own=lambda state: is_state_of(seen, state),
        )


@solver_jit
def _solution(
    solver: AbstractMinimiser,
    run: Run,
    irreps: Irreps | None,
    problem: Problem | None,
    options: Options | None,
) -> Solution:
    frame, point = run.state.frame.under(irreps), run.state.best
    canonical = with_fixed_signs(frame.canonical(*tree.stop_gradient((point.orbitals, point.fock))))
    energy, outputs = point.energy, describe(frame, canonical, point.density, point.fock)
    rounding = 10 * epsilon(energy) * tree.norm(point.fock)
    limited = (run.state.tol < rounding) & (point.residual_norm < 1e3 * rounding)
    solution = run.solution(None, limited, residual_norm=point.residual_norm)
    if options is not None and not options.implicit:
        outputs = describe_unrolled(frame, canonical, point)
        if Rotations(frame, point.orbitals).count > 0:
            outputs = refusing_short_path(outputs, solution, run.state.tol, problem)
    if options is not None and options.implicit:
        linear = options.linear_solver(solution)
        energy, outputs = with_derivatives(
            energy, outputs, problem, frame, canonical, point, linear
        )
    found = unstacked(frame, outputs)
    density, aufbau = found.pop("density"), found["gap"] > -run.state.tol
    findings = refusing_derivative(solver.findings(run.state), (problem, solver), _ONLY_FINDINGS)
    found |= {"energy": energy, "aufbau": aufbau} | findings
    return tree.replace(solution, value=density, properties=solution.properties | found)
