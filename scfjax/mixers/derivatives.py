"""The implicit derivative of a mixer's solve."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from ..core.algebra import tree
from ..core.derivatives import (
    Diagnosis,
    Equation,
    LinearSolver,
    as_real_vector,
    diagnose,
    if_solved,
    known_value,
    returned_root,
)
from ..core.krylov import Vector
from ..core.loop import Options
from ..core.scalars import Flag
from .iteration import Iteration, State
from .solve import Solution


def with_derivatives(
    solution: Solution, iteration: Iteration, options: Options, diagnosis: Diagnosis | None = None
) -> Solution:
    """The solution and its auxiliary output, as functions of the map, the start and the mixer."""
    max_steps = options.max_steps

    def function(iteration: Iteration, found: Any, solver: LinearSolver) -> tuple[PyTree, Any]:
        y, aux, known = found
        return differentiable(iteration, y, aux, solver, max_steps, isolated=False, diagnosis=known)

    found, solver = (solution.value, solution.aux), options.linear_solver(solution)
    y, aux = if_solved(found, function, iteration, (*found, diagnosis), solver)
    return Solution.of(solution, value=y, aux=aux)


def diagnose_solution(
    solution: Solution, iteration: Iteration, options: Options, *, closely: bool
) -> Diagnosis:
    """What `with_derivatives` would find out about the Jacobian."""
    (y, unflatten), params = as_real_vector(solution.value), (iteration, solution.aux)
    equation = _equation(unflatten, options.max_steps, iteration.of_map, isolated=False)
    solver = _with_history_of(iteration, options.linear_solver(solution))
    equation = equation.with_transposable_preconditioner(y, params)
    return diagnose(equation, y, params, solver, closely=closely)


def _with_history_of(iteration: Iteration, solver: LinearSolver) -> LinearSolver:
    """A problem that needs a long history in the mixer needs one in the linear solve too."""
    history = getattr(iteration.mixer, "history", 0)
    return tree.replace(solver, history=max(solver.history, history if type(history) is int else 0))


def differentiable(
    iteration: Iteration,
    y: PyTree,
    aux: Any,
    solver: LinearSolver,
    max_steps: int,
    *,
    isolated: bool,
    diagnosis: Diagnosis | None = None,
) -> tuple[PyTree, Any]:
    """`y` and `aux` with their rules. An `isolated` root needs no search for a null space."""
    (flat, unflatten), solver = as_real_vector(y), _with_history_of(iteration, solver)
    equation = _equation(unflatten, max_steps, iteration.of_map, isolated)
    y = unflatten(returned_root(equation, flat, (iteration, aux), solver, diagnosis))
    if not jax.tree.leaves(aux):
        return y, aux
    params = iteration.evaluate, aux
    return y, known_value(aux, lambda y, p: p[0](y, p[1])[1], y, params, stationary=False)


def _equation(
    unflatten: Callable[[Vector], PyTree], max_steps: int, is_map: bool, isolated: bool
) -> Equation:
    """Its parameters are the iteration and the solution's auxiliary output."""

    def residual(y: Vector, params: tuple[Iteration, Any]) -> Vector:
        return as_real_vector(params[0].evaluate(unflatten(y), params[1])[0])[0]

    def precondition(vector: Vector, params: tuple[Iteration, Any]) -> Vector:
        return as_real_vector(params[0].precondition(unflatten(vector), params[1]))[0]

    def start(params: tuple[Iteration, Any]) -> Vector:
        return as_real_vector(params[0].y0)[0]

    def solve(params: tuple[Iteration, Any], needed: Flag) -> Vector:
        def keep_going(state: State) -> Flag:
            return needed & state.status.running & (state.status.counts["num_evals"] < max_steps)

        def step(state: State) -> State:
            return params[0].step(state)

        state = jax.lax.while_loop(keep_going, step, params[0].start())
        return as_real_vector(state.best.y)[0]

    return Equation(residual, precondition, start, solve, is_map, isolated)
