"""Implicit derivatives of a ground state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.derivatives import Inverse, LinearSolver, if_solved, known_value, stationary_point
from ..core.scalars import Scalar
from ..planewave import System
from ..planewave.grid import Field
from . import sphere
from .functional import Problem
from .preconditioners import default_preconditioner


class Outputs(NamedTuple):
    """What is reported beside the energy. Unlike that, none of it is stationary."""

    phi: Field
    density: Field
    terms: dict[str, Scalar]
    chemical_potential: Array


class _Params(NamedTuple):
    problem: Problem
    squares: Array  # Σφ² for each spin, held fixed
    solver: LinearSolver


def with_derivatives(
    energy: Scalar,
    outputs: Outputs,
    build_problem: Callable[[System], Problem],
    system: System,
    solver: LinearSolver,
) -> tuple[Scalar, Outputs]:
    """The rule starts from the system, so that no NaN of a failed solve's kernels reaches it."""
    return if_solved(
        (energy, outputs), _differentiable, (build_problem, system), (energy, outputs), solver
    )


def _differentiable(
    inputs: Any, found: tuple[Scalar, Outputs], solver: LinearSolver
) -> tuple[Scalar, Outputs]:
    (build_problem, system), (energy, outputs) = inputs, found
    energy, u, params = _at_minimum(build_problem(system), energy, outputs.phi, solver)
    return energy, known_value(outputs, _outputs, u, params, stationary=False)


def energy_and_density(
    problem: Problem, energy: Scalar, phi: Field, solver: LinearSolver
) -> tuple[Scalar, Field]:
    """Those of the ground state that was found, as functions of the problem."""
    energy, u, _ = _at_minimum(problem, energy, phi, solver)
    return energy, sphere.normalise(problem, u) ** 2


def _at_minimum(
    problem: Problem, energy: Scalar, phi: Field, solver: LinearSolver
) -> tuple[Scalar, Field, _Params]:
    squares = jax.lax.stop_gradient(problem.electrons / problem.grid.volume_element)
    params = _Params(problem, squares, solver)
    u = stationary_point(_free_energy, phi, params, _hessian_inverse)
    return known_value(energy, _free_energy, u, params, stationary=True), u, params


def _free_energy(u: Field, params: _Params) -> Scalar:
    """The energy of u scaled onto the sphere, plus a spring that fixes the length of u.

    This has no constraint, and a positive definite Hessian at the ground state.
    """
    problem, squares, _ = params
    stretch = jnp.sum(u * u, axis=(-3, -2, -1), keepdims=True) / squares - 1
    spring = jnp.sum(problem.electrons * stretch**2) / 8
    return problem.energy(sphere.normalise(problem, u)) + spring


def _outputs(u: Field, params: _Params) -> Outputs:
    point = sphere.evaluate(params.problem, sphere.normalise(params.problem, u))
    return Outputs(point.phi, point.phi**2, point.energies, point.chemical_potential)


def _hessian_inverse(u: Field, params: _Params) -> Inverse[Field]:
    problem, _, solver = params
    preconditioner = default_preconditioner(problem)
    point = sphere.evaluate(problem, u)
    prepared, _ = preconditioner.update(problem, point, preconditioner.prepare(problem))
    inverse, _ = preconditioner.at(problem, point, prepared)

    def precondition(vector: Field) -> Field:
        tangent = sphere.project(problem, u, vector)
        return sphere.project(problem, u, inverse(tangent)[0]) + (vector - tangent)

    return lambda matvec, rhs: solver.value_or_failure(
        solver.solve_symmetric(matvec, precondition, rhs)
    )
