"""The minimum of a problem."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.algebra import epsilon, tree
from ..core.checks import require_instance
from ..core.derivatives import (
    Unrolled,
)
from ..core.loop import (
    Options,
    Run,
    SolveOptions,
    StopFlag,
    interruptible,
    is_staged,
    iterate,
    solver_jit,
    with_solve_options,
)
from ..core.outcome import Solution, finish
from ..core.scalars import is_traced
from .auto import Auto
from .derivatives import describe, with_derivatives
from .minimiser import AbstractMinimiser
from .problem import Problem


@with_solve_options(max_steps=1000)
def minimise(
    problem: Problem,
    solver: AbstractMinimiser | None = None,
    y0: Array | None = None,
    **options: Unpack[SolveOptions],
) -> Solution:
    """Minimise an energy over idempotent density matrices.

    Args:
        problem: The overlap, the electrons and the energy.
        solver: The solver. Default: `Auto()`.
        y0: A starting density matrix, such as an earlier solution's `value`, in place of the
            problem's guess.
        **options: The `SolveOptions`. `tol` bounds the Frobenius norm of FDS - SDF, with D counting
            both electrons of a closed shell, and defaults to 1e-6, or 1e-3 in float32.
            `max_steps`, 1000 by default, counts Fock and response builds.

    Returns:
        A `Solution` whose `value` is D. It also has `energy`, `fock`, canonical `orbitals`
        (occupied first), `orbital_energies`, `occupations`, `gap` and `aufbau`; and `stable`
        and `lowest_eigenvalue`, which are None if the solver did not check.
    """
    require_instance("problem", problem, Problem, "trust.Problem(overlap, electrons, energy)")
    solver = Auto() if solver is None else solver
    require_instance("solver", solver, AbstractMinimiser, "trust.Auto()")
    given: Any = options
    if isinstance(given["adjoint"], Unrolled) and isinstance(solver, Auto):
        raise ValueError("trust.Auto has no numbers to tune, so it is not unrolled. Use Implicit.")
    traced = is_traced((problem, solver, y0, given["tol"])) or is_staged()
    if problem.float64 and problem.dtype != "float64":
        if traced:
            raise ValueError(
                "This problem needs float64. To use it under jit, vmap or grad, call "
                'jax.config.update("jax_enable_x64", True) at start-up.'
            )
        with jax.enable_x64(True):
            solution = minimise(problem, solver, y0, **given | {"throw": False})
            return finish(jax.device_get(solution), given["throw"])
    if y0 is not None:
        problem = tree.replace(problem, guess=problem.stacked(y0))
    checked = Options.checked(given, problem.dtype, (1e-6, 1e-3))
    if not problem.energy.on_host:
        return finish(_minimise(problem, solver, checked), given["throw"])
    if traced:
        raise ValueError(
            f"{type(problem.energy).__name__} is computed outside JAX, so this problem cannot "
            "run under jit, vmap or grad."
        )
    start = solver.init(problem, tol=checked.tol)
    run = iterate(lambda state: solver.step(problem, state), start, checked, on_host=True)
    return finish(_solution(solver, run, None, None), given["throw"])


@interruptible(solver_jit)
def _minimise(
    problem: Problem, solver: AbstractMinimiser, options: Options, stop: StopFlag
) -> Solution:
    problem = problem.traceable()
    seen, solver, tol = options.adjoint.guard((problem, solver, options.tol))
    run = iterate(lambda state: solver.step(seen, state), solver.init(seen, tol=tol), options, stop)
    return _solution(solver, run, problem, options)


@solver_jit
def _solution(
    solver: AbstractMinimiser, run: Run, problem: Problem | None, options: Options | None
) -> Solution:
    frame, point = run.state.frame, run.state.best
    canonical = frame.canonical(*tree.stop_gradient((point.orbitals, point.fock)))
    energy, outputs = point.energy, describe(frame, canonical, point.density, point.fock)
    rounding = 10 * epsilon(energy) * tree.norm(point.fock)
    limited = (run.state.tol < rounding) & (point.residual_norm < 1e3 * rounding)
    solution = run.solution(None, limited, residual_norm=point.residual_norm)
    if options is not None and options.implicit:
        linear = options.linear_solver(solution)
        energy, outputs = with_derivatives(
            energy, outputs, problem, frame, canonical, point, linear
        )
    occupations = jnp.asarray(frame.occupations, energy.dtype)
    found = {
        name: value[0] if value.shape[:1] == (1,) else value
        for name, value in (outputs | {"occupations": occupations}).items()
    }
    density, aufbau = found.pop("density"), found["gap"] > -run.state.tol
    found |= {"energy": energy, "aufbau": aufbau} | solver.findings(run.state)
    return tree.replace(solution, value=density, properties=solution.properties | found)
