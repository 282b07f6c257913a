"""Implicit derivatives of a ground state."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ..core.algebra import cast
from ..core.derivatives import Inverse, LinearSolver, if_solved, known_value, stationary_point
from ..core.scalars import Scalar
from ..planewave import System
from ..planewave.grid import Field
from . import sphere
from .auto import Auto
from .functional import Problem


def with_derivatives(
    outputs: Any, pose: Callable[[System], Problem], system: System, solver: LinearSolver
) -> Any:
    """`outputs` is the energy, and then φ, the terms and the chemical potential.

    The rule starts from the system, so that no NaN of a failed solve's kernels reaches it.
    """
    return if_solved(outputs, _differentiable, (pose, system), outputs, solver)


def _differentiable(inputs: Any, found: Any, solver: LinearSolver) -> Any:
    (pose, system), (energy, others) = inputs, found
    problem = pose(system)
    norms = jax.lax.stop_gradient(problem.electrons / problem.grid.volume_element)
    params = problem, (solver, norms)
    u = stationary_point(_free_energy, others[0], params, _hessian_inverse)
    return (
        known_value(energy, _free_energy, u, params, stationary=True),
        known_value(others, _outputs, u, params, stationary=False),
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


def _hessian_inverse(u: Field, params: tuple[Problem, Any]) -> Inverse[Field]:
    problem, (solver, _) = params
    preconditioner = cast(Auto().preconditioner, u.dtype)
    point = sphere.evaluate(problem, u)
    prepared, _ = preconditioner.update(problem, point, preconditioner.prepare(problem))
    inverse, _ = preconditioner.at(problem, point, prepared)

    def precondition(vector: Field) -> Field:
        tangent = sphere.project(problem, u, vector)
        return sphere.project(problem, u, inverse(tangent)[0]) + (vector - tangent)

    return lambda matvec, rhs: solver.checked(*solver.definite(matvec, precondition, rhs))
