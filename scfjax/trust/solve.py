"""`minimise`: check the problem, choose the loop, and run it."""

import functools
from collections.abc import Callable
from typing import Any, Unpack

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from ..core import outcome
from ..core.algebra import tree
from ..core.checks import require_instance
from ..core.derivatives import refuse_derivative
from ..core.ensembles import require_member
from ..core.loop import (
    AbstractSolve,
    Loop,
    Options,
    Run,
    SolveOptions,
    is_staged,
    is_transformed,
    iterate_on_host,
    with_solve_options,
)
from ..core.outcome import finish
from ..core.scalars import Real, is_traced
from ..core.user_code import read_afresh
from .auto import Auto
from .auto.irrep_search import search_irreps
from .minimiser import AbstractMinimiser, State, is_state_of
from .problem import Problem
from .response.unrolled import refuse_higher_derivatives
from .search import ContinuedSearch, Search
from .solution import Solution, add_builds, make_solution
from .symmetry import check_symmetry
from .thermal.free_energy import minimise_free_energy
from .warm_start import WarmStart, warm_state


class _Default(int):
    """A `max_steps` that the user did not give, so that the solver may choose another."""


MAX_STEPS = _Default(1000)
_TOLERANCES = 1e-6, 1e-3  # in float64 and in float32
NEEDS_FLOAT64 = (
    "This problem needs float64. To use it under jit, vmap or grad, call "
    'jax.config.update("jax_enable_x64", True) at start-up.'
)
_SYMMETRIC = (
    "Steps that keep a symmetry cannot follow a field that breaks it, so Unrolled gives no "
    "derivative by the Hamiltonian. Use Implicit, or turn the symmetry off."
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
        solver: The solver. Default: `Auto()`. With smearing it is a mixer, by default
            `mixers.Auto()`.
        y0: A starting density matrix, such as an earlier solution's `value`, in place of the
            problem's guess.
        **options: The `SolveOptions`. `tol` bounds the Frobenius norm of FDS - SDF, with D counting
            both electrons of a closed shell, and defaults to 1e-6, or 1e-3 in float32. With
            smearing it is that of `scfjax.fixed_point`.
            `max_steps`, 1000 by default, counts Fock and response builds. `Search` has its
            `budget` in place of that default. After a large jump, `warm_start` gives way to `y0`
            or the guess.
    """
    require_instance("problem", problem, Problem, "trust.Problem(overlap, electrons, energy)")
    require_member(problem.overlap)
    return run_minimiser(problem if y0 is None else problem.with_start(y0), solver, options)


def run_minimiser(
    problem: Problem, solver: Any, given: Any, callback: Callable[..., Any] | None = None
) -> Solution:
    """`minimise`. With a `callback` it loops in Python.

    The callback takes each new state and returns the one to go on from. With smearing it takes
    each D and its image.
    """
    if problem.float64 and problem.dtype != "float64":
        if is_traced((problem, solver, given["tol"])) or is_staged():
            raise ValueError(NEEDS_FLOAT64)
        with jax.enable_x64(True):
            solution = run_minimiser(problem, solver, given | {"throw": False}, callback)
            return finish(jax.device_get(solution), given["throw"])
    problem = check_symmetry(problem.check_core().map_functions(read_afresh))
    if not isinstance(solver, Search):  # so that it shares compiled code with problems without them
        problem = tree.replace(problem, other_guesses=())
    if isinstance(earlier := given["warm_start"], outcome.Solution) and earlier.state is None:
        problem = problem.with_start(tree.stop_gradient(earlier.value))
    if problem.smearing is not None:
        solution = minimise_free_energy(problem, solver, given, callback)
        return refuse_higher_derivatives(solution, given["adjoint"])

    solver = Auto() if solver is None else solver
    require_instance("solver", solver, AbstractMinimiser, "trust.Auto()")
    if isinstance(solver, Search):
        solution = _search(problem, solver, given, callback)
    else:
        solution = _descend(problem, solver, _options(given, problem), callback)
    return finish(refuse_higher_derivatives(solution, given["adjoint"]), given["throw"])


def _options(given: Any, problem: Problem) -> Options:
    """A scanner's `warm_start` is no `Solution`, but an extrapolation of several."""
    if isinstance(warm := given["warm_start"], WarmStart):
        return tree.replace(_options(given | {"warm_start": None}, problem), warm=warm)
    return Options.of(given, problem.dtype, _TOLERANCES)


def _search(problem: Problem, search: Search, given: Any, callback: Any) -> Solution:
    """A search begins as `Auto` does. If that is several descents, it goes on from their end."""
    options, first = _options(given, problem), None
    if not options.implicit:
        raise ValueError("trust.Search has no numbers to tune, and is not unrolled. Use Implicit.")
    if given["max_steps"] is MAX_STEPS:
        if problem.searches_irreps and not search.budget and options.stored is None:
            quiet = tree.replace(options, derivative_throws=False)
            first = tree.stop_gradient(_descend(problem, Auto(), quiet, None))
            builds = first.stats["num_evals"]
            search = ContinuedSearch(None, search.seed, search.guesses, earlier_builds=builds)
            problem = tree.replace(problem, guess=first.value.reshape(problem.guess.shape))
            options = tree.replace(options, warm=None)
        options = tree.replace(options, max_steps=search.most_steps(MAX_STEPS))
    solution = _descend(problem, search, options, callback)
    if first is not None:
        budget = solution.budget + first.stats["num_evals"]
        solution = Solution.of(add_builds(solution, first), budget=budget)
    if is_traced(solution.result):  # where the list of minima keeps its fixed length
        return solution
    found = [each for each in solution.minima if np.isfinite(tree.stop_gradient(each.energy))]
    return Solution.of(solution, minima=found)


def _descend(problem: Problem, solver: Any, options: Options, callback: Any) -> Solution:
    """One compiled solve if it can be. Otherwise Python joins the steps, or the descents."""
    if not (isinstance(solver, Auto) and solver.check_stability and options.implicit):
        problem = tree.replace(problem, searches_irreps=False)
    on_host = callback is not None or problem.energy.loops_in_python(problem, solver, options)
    if not on_host and (is_transformed() or not problem.searches_irreps):
        return _Minimisation(problem, solver, is_transformed()).run(options)
    run = _run(options, problem, solver, callback)
    if problem.searches_irreps:
        again = functools.partial(_run, tree.replace(options, stored=None, warm=None))
        run = search_irreps(run, problem, solver, again)
    return make_solution(solver, run, problem.irreps, None, None)


def _run(options: Options, problem: Problem, solver: Any, callback: Any = None) -> Run:
    """The steps of a single descent."""
    problem = tree.replace(problem, searches_irreps=False)
    if callback is None and not problem.energy.loops_in_python(problem, solver, options):
        solution = _Minimisation(problem, solver, False).run(options)
        return Run(solution.state, solution.stats["num_steps"], solution.history)
    start = _first_state(problem, solver, options.tol, options.warm)
    callback = callback or (lambda state: state)
    is_own = functools.partial(is_state_of, problem)
    return iterate_on_host(lambda old: callback(solver.step(problem, old)), start, options, is_own)


def _first_state(problem: Problem, solver: AbstractMinimiser, tol: Real, warm: Any) -> State:
    fresh = solver.init(problem, tol=tol)
    return fresh if warm is None else warm_state(fresh, problem.irreps, warm)


class _Minimisation(AbstractSolve[Solution]):
    problem: Problem
    solver: AbstractMinimiser
    has_derivatives: bool = eqx.field(static=True)  # False spares the tracing, if none is taken

    def loop(self, prepared: None, options: Options) -> Loop:
        problem = self.problem.traceable()
        seen, solver, tol = options.adjoint.guard((problem, self.solver, options.tol))
        if problem.irreps is not None and not options.implicit:
            fields = getattr(seen.energy, "core", seen.energy)
            seen = tree.replace(seen, overlap=refuse_derivative(seen.overlap, fields, _SYMMETRIC))

        def conclude(run: Run) -> Solution:
            if problem.searches_irreps:
                afresh = tree.replace(options, stored=None, warm=None, tol=tol)
                run = search_irreps(run, seen, solver, functools.partial(_run, afresh))
            given = (problem, options) if self.has_derivatives else (None, None)
            return make_solution(solver, run, problem.irreps, *given)

        return Loop(
            start=lambda: _first_state(seen, solver, tol, options.warm),
            step=Partial(type(solver).step, solver, seen),
            conclude=conclude,
            is_own=lambda state: is_state_of(seen, state),
        )
