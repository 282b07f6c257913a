"""The minimum of a problem, and its derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.algebra import cast, default_tolerance, epsilon, matmul, tree
from ..core.checks import require_instance
from ..core.derivatives import (
    AbstractAdjoint,
    Implicit,
    LinearSolve,
    Unrolled,
    implicit_root,
    known_value,
)
from ..core.krylov import gmres
from ..core.loop import Progress, Run, check_options, iterate, solver_jit
from ..core.outcome import Solution, finish
from ..core.storage import unfinished_state
from ..core.types import Real, Scalar, is_traced
from .auto import Auto
from .energies import Matrices
from .frame import Frame, Orbitals, sandwich
from .minimiser import AbstractMinimiser
from .problem import Problem
from .rotations import Angles, Rotations


def minimise(
    problem: Problem,
    solver: AbstractMinimiser | None = None,
    y0: Array | None = None,
    *,
    tol: Real | None = None,
    max_steps: int = 1000,
    resume: Solution | None = None,
    adjoint: AbstractAdjoint = Implicit(),
    throw: bool = True,
    progress: Progress = False,
) -> Solution:
    """Minimise an energy over idempotent density matrices.

    Args:
        problem: The overlap, the electrons and the energy.
        solver: The solver. Default: `Auto()`.
        y0: A starting density matrix, such as an earlier solution's `value`, in place of the
            problem's guess.
        tol: Stop when the Frobenius norm of FDS - SDF is this small, with D counting both
            electrons of a closed shell. Default: 1e-6, or 1e-3 in float32.
        max_steps: The limit on Fock and response builds.
        resume: A `Solution` of the same problem and solver that ran out of steps, to go on from.
        adjoint: How to differentiate the solve.
        throw: Raise on failure. Otherwise see the solution's `result`.
        progress: True to print each step, or a function that takes each step's numbers.

    Returns:
        A `Solution` whose `value` is D. It also has `energy`, `fock`, canonical `orbitals`
        (occupied first), `orbital_energies`, `occupations`, `gap` and `aufbau`; and `stable`
        and `lowest_eigenvalue`, which are None if the solver did not check.
    """
    require_instance("problem", problem, Problem, "trust.Problem(overlap, electrons, energy)")
    solver = Auto() if solver is None else solver
    require_instance("solver", solver, AbstractMinimiser, "trust.Auto()")
    check_options(max_steps, adjoint)
    if isinstance(adjoint, Unrolled) and isinstance(solver, Auto):
        raise ValueError("trust.Auto has no numbers to tune, so it is not unrolled. Use Implicit.")
    traced = is_traced((problem, solver, y0, tol, jnp.zeros(())))
    if problem.float64 and problem.dtype != "float64":
        if traced:
            raise ValueError(
                "This problem needs float64. To use it under jit, vmap or grad, call "
                'jax.config.update("jax_enable_x64", True) at start-up.'
            )
        with jax.enable_x64(True):
            options = {
                "max_steps": max_steps,
                "progress": progress,
                "throw": False,
                "resume": resume,
            }
            return finish(jax.device_get(minimise(problem, solver, y0, tol=tol, **options)), throw)
    if y0 is not None:
        problem = tree.replace(problem, guess=problem.stacked(y0))
    bound, stored = default_tolerance(tol, problem.dtype, 1e-6, 1e-3), unfinished_state(resume)
    if not problem.energy.on_host:
        return finish(
            _minimise(problem, solver, bound, adjoint, max_steps, progress, stored), throw
        )
    if traced:
        raise ValueError(
            f"{type(problem.energy).__name__} is computed outside JAX, so this problem cannot "
            "run under jit, vmap or grad."
        )
    start = solver.init(problem, tol=bound)
    options = {"max_steps": max_steps, "progress": progress, "on_host": True, "stored": stored}
    run = iterate(lambda state: solver.step(problem, state), start, **options)
    return finish(_solution(solver, run, None, adjoint), throw)


@solver_jit
def _minimise(
    problem: Problem,
    solver: AbstractMinimiser,
    tol: Real,
    adjoint: AbstractAdjoint,
    max_steps: int,
    progress: Progress,
    stored: Any,
) -> Solution:
    problem = problem.traceable()
    seen, solver, tol = adjoint.guard((problem, solver, tol))
    run = iterate(
        lambda state: solver.step(seen, state),
        solver.init(seen, tol=tol),
        max_steps=max_steps,
        adjoint=adjoint,
        progress=progress,
        stored=stored,
    )
    return _solution(solver, run, problem, adjoint)


@solver_jit
def _solution(
    solver: AbstractMinimiser, run: Run, problem: Problem | None, adjoint: AbstractAdjoint
) -> Solution:
    frame, point = run.state.frame, run.state.best
    canonical = frame.canonical(*tree.stop_gradient((point.orbitals, point.fock)))
    energy, outputs = point.energy, _describe(frame, canonical, point.density, point.fock)
    if problem is not None and isinstance(adjoint, Implicit):
        rotations = Rotations(frame, canonical)
        gaps = jnp.maximum(rotations.fixed_fock_diagonal(point.fock), 0.4)
        params = problem, (canonical, gaps**-0.5, adjoint.guard(cast(adjoint, energy.dtype)))
        x = jnp.zeros_like(gaps)
        if rotations.count:
            x = implicit_root(jax.grad(_energy), x, params, _hessian_solver, symmetric=True)
        energy = known_value(energy, _energy, x, params, stationary=True)
        outputs = known_value(outputs, _outputs, x, params, stationary=False)
    occupations = jnp.asarray(frame.occupations, energy.dtype)
    found = {
        name: value[0] if value.shape[:1] == (1,) else value
        for name, value in (outputs | {"occupations": occupations}).items()
    }
    rounding = 10 * epsilon(energy) * tree.norm(point.fock)
    return run.solution(
        found.pop("density"),
        (run.state.tol < rounding) & (point.residual_norm < 1e3 * rounding),
        energy=energy,
        aufbau=found["gap"] > -run.state.tol,
        residual_norm=point.residual_norm,
        **found,
        **solver.findings(run.state),
    )


def _describe(
    frame: Frame, orbitals: Orbitals, density: Matrices, fock: Matrices
) -> dict[str, Any]:
    matrices = fock.mean(0, keepdims=True) if frame.shared else fock
    return {
        "density": frame.outward(density),
        "fock": sandwich(frame.dual.T, fock),
        "orbitals": matmul(frame.basis, orbitals),
        "orbital_energies": jnp.sum(orbitals * matmul(matrices, orbitals), axis=1),
        "gap": frame.gap(orbitals, fock),
    }


def _rotated(x: Angles, params: Any) -> tuple[Frame, Orbitals, Matrices]:
    """x is the rotation away from the solution, scaled so that the Hessian is near 1."""
    problem, (orbitals, scales, _) = params
    frame = problem.frame()
    orbitals = Rotations(frame, orbitals).cayley(scales * x)
    return frame, orbitals, frame.density(orbitals)


def _energy(x: Angles, params: Any) -> Scalar:
    frame, _, density = _rotated(x, params)
    return params[0].energy.evaluate(frame.outward(density))[0]


def _outputs(x: Angles, params: Any) -> dict[str, Any]:
    frame, orbitals, density = _rotated(x, params)
    fock = sandwich(frame.basis, params[0].energy.evaluate(frame.outward(density))[1])
    return _describe(frame, orbitals, density, fock)


def _hessian_solver(x: Angles, params: Any) -> LinearSolve:
    # Not conjugate gradients: a solver without a stability check may end at a saddle.
    adjoint = params[1][2]
    return lambda matvec, rhs: gmres(matvec, rhs, adjoint.tolerance(x), adjoint.max_steps)
