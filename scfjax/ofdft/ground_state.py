"""The ground state of a system, and its derivatives."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..core.algebra import cast, default_tolerance, epsilon, tree
from ..core.checks import MEMORY_LIMIT, require_instance, require_memory, require_range
from ..core.derivatives import AbstractAdjoint, Implicit, LinearSolve, implicit_root, known_value
from ..core.krylov import conjugate_gradient
from ..core.loop import Progress, check_options, iterate, solver_jit
from ..core.outcome import RESULTS, Solution, finish
from ..core.storage import unfinished_state
from ..core.types import Real, Scalar, as_leaf
from ..planewave import System
from ..planewave.grid import Field
from . import sphere, vacuum
from .auto import Auto
from .functional import Functional, Problem, as_functional, prepare
from .kinetic import AbstractKinetic
from .minimiser import AbstractMinimiser, initial_state, next_state


def minimise(
    system: System,
    functional: Functional | AbstractKinetic | None = None,
    solver: AbstractMinimiser | None = None,
    y0: Field | None = None,
    *,
    tol: Real | None = None,
    energy_tol: Real | None = None,
    max_steps: int = 500,
    resume: Solution | None = None,
    adjoint: AbstractAdjoint = Implicit(),
    throw: bool = True,
    progress: Progress = False,
    memory_limit: float = MEMORY_LIMIT,
) -> Solution:
    """Minimise an orbital-free energy over densities with the system's number of electrons.

    Args:
        system: The atoms and the grid.
        functional: A `Functional`, or a kinetic functional to use with the LDA. Default: WGC99.
        solver: The minimiser. Default: `Auto()`.
        y0: A starting φ = √ρ, such as an earlier solution's `value`. None, or all zeros,
            stands for the solver's own start.
        tol: Stop when the root mean square of δL/δφ is this small. If neither tolerance is
            given: 1e-6, or 1e-4 in float32.
        energy_tol: Stop when three successive iterations each change the energy by less than
            this, in Hartree. With both tolerances, the first that is met ends the solve.
        max_steps: The limit on evaluations of the energy.
        resume: A `Solution` of the same problem and solver that ran out of steps, to go on from.
        adjoint: How to differentiate the solve.
        throw: Raise on failure. Otherwise see the solution's `result`.
        progress: True to print each step, or a function that takes each step's numbers.
        memory_limit: Refuse a solve estimated to need more bytes than this on a device.

    Returns:
        A `Solution` whose `value` is φ, with `energy`, `terms`, `density` and
        `chemical_potential` in atomic units. The energies are NaN if the density collapsed, or
        if the cell has vacuum and the functional needs a reference density.
    """
    require_instance("system", system, System, "scfjax.planewave.System(...)")
    functional, solver = as_functional(functional), Auto() if solver is None else solver
    require_instance("solver", solver, AbstractMinimiser, "ofdft.Auto()")
    check_options(max_steps, adjoint)
    require_range("energy_tol", energy_tol, closed=True)
    check_memory(system, functional, solver, memory_limit)
    if energy_tol is None:
        tolerances = default_tolerance(tol, system.dtype, 1e-6, 1e-4), as_leaf(0.0)
    else:
        tolerances = default_tolerance(tol, system.dtype, 0.0, 0.0), as_leaf(energy_tol)
    options = tolerances, adjoint, max_steps, progress, unfinished_state(resume)
    solution = _minimise(system, functional, solver, y0, *options)
    return finish(solution, throw, lambda failed: vacuum.advice(system, failed))


def check_memory(
    system: System, functional: Functional, solver: AbstractMinimiser, limit: float
) -> None:
    arrays = solver.workspace() + sum(term.workspace() for term in functional.terms.values())
    spins = 1 if system.magnetisation is None else 2
    needed = arrays * spins * math.prod(system.shape) * system.dtype.itemsize / system.num_devices
    require_memory(f"The grid {system.shape}", needed, limit, "Lower the cutoff")


@solver_jit
def _minimise(
    system: System,
    functional: Functional,
    solver: AbstractMinimiser,
    y0: Field | None,
    tolerances: tuple[Scalar, Scalar],
    adjoint: AbstractAdjoint,
    max_steps: int,
    progress: Progress,
    stored: Any,
) -> Solution:
    problem = prepare(system, functional)
    solver, tolerances, adjoint = cast((solver, tolerances, adjoint), system.dtype)
    seen, solver, y0, tolerances = adjoint.guard((problem, solver, y0, tolerances))
    run = iterate(
        lambda state: next_state(solver, seen, state),
        initial_state(solver, seen, y0, *tolerances),
        max_steps=max_steps,
        adjoint=adjoint,
        progress=progress,
        stored=stored,
    )
    point, result = run.state.point, run.state.status.result
    misled = vacuum.lacks_reference(seen, point.phi) & (result != RESULTS.invalid_problem)
    result = RESULTS.where(misled, RESULTS.needs_reference_density, result)
    run = eqx.tree_at(lambda run: run.state.status.result, run, result)
    outputs = point.energy, (point.phi, point.energies, point.chemical_potential)
    if isinstance(adjoint, Implicit):
        outputs = _with_derivatives(problem, adjoint, point.phi, *outputs)
    energy, (phi, terms, multiplier) = outputs
    meaningless = misled | (result == RESULTS.collapsed) | (result == RESULTS.invalid_problem)
    # A factor, not a selection, so that the derivatives are NaN too.
    numbers = jnp.stack([energy, *terms.values()]) * jnp.where(meaningless, jnp.nan, 1)
    rounding = 30 * epsilon(phi)
    return run.solution(
        phi,
        (tolerances[0] < rounding) & (point.residual_norm < 100 * rounding)
        | (point.residual_norm < 10 * rounding),
        energy=numbers[0],
        terms=dict(zip(terms, numbers[1:], strict=True)),
        density=phi * phi,
        chemical_potential=multiplier[..., 0, 0, 0],
        residual_norm=point.residual_norm,
    )


def _free_energy(u: Field, params: tuple[Problem, Any]) -> Scalar:
    """The energy of u scaled onto the sphere, plus a spring that fixes the length of u.

    This has no constraint, and a positive definite Hessian at the ground state.
    """
    problem, (_, norms) = params
    stretch = jnp.sum(u * u, axis=(-3, -2, -1), keepdims=True) / norms - 1
    spring = jnp.sum(problem.electrons * stretch**2) / 8
    return problem.energy(sphere.normalise(problem, u)) + spring


def _outputs(u: Field, params: tuple[Problem, Any]) -> Any:
    point = sphere.evaluate(params[0], sphere.normalise(params[0], u))
    return point.phi, point.energies, point.chemical_potential


def _hessian_solver(u: Field, params: tuple[Problem, Any]) -> LinearSolve:
    problem, (adjoint, _) = params
    preconditioner = cast(Auto().preconditioner, u.dtype)
    point = sphere.evaluate(problem, u)
    prepared, _ = preconditioner.update(problem, point, preconditioner.prepare(problem))
    inverse, _ = preconditioner.at(problem, point, prepared)

    def precondition(vector: Field) -> tuple[Field, Real]:
        tangent = sphere.project(problem, u, vector)
        return sphere.project(problem, u, inverse(tangent)[0]) + (vector - tangent), 0.0

    def solve(matvec: Any, rhs: Field) -> Any:
        rtol = adjoint.tolerance(u)
        found = conjugate_gradient(
            matvec, rhs, precondition, rtol=rtol, max_steps=adjoint.max_steps
        )
        return found.value, found.converged

    return solve


def _with_derivatives(
    problem: Problem, adjoint: Implicit, phi: Field, energy: Scalar, others: Any
) -> tuple[Scalar, Any]:
    norms = jax.lax.stop_gradient(problem.electrons / problem.grid.volume_element)
    params = problem, (tree.stop_gradient(adjoint), norms)
    u = implicit_root(jax.grad(_free_energy), phi, params, _hessian_solver, symmetric=True)
    return (
        known_value(energy, _free_energy, u, params, stationary=True),
        known_value(others, _outputs, u, params, stationary=False),
    )
