"""Implicit derivatives of a ground state.

It is a stationary point of L = E - μ(∫φ² - N). So the energy's first derivative is that of L at a
fixed φ and μ, and their own follow from δE/δφ = 2μφ.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.algebra import tree
from ..core.derivatives import LinearSolver, if_solved, known_value, with_derivative
from ..core.derivatives.linear_maps import tangent_of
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

    @classmethod
    def at(cls, point: sphere.Point) -> "Outputs":
        return cls(point.phi, point.phi**2, point.energies, point.chemical_potential)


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
    build_problem, system = inputs
    return _at_minimum(build_problem(system), *found, solver)


def energy_and_density(
    problem: Problem, energy: Scalar, phi: Field, solver: LinearSolver
) -> tuple[Scalar, Field]:
    """Those of the ground state that was found, as functions of the problem."""
    fixed, phi = tree.stop_gradient((problem, phi))
    point = sphere.evaluate(fixed, sphere.normalise(fixed, phi))
    energy, outputs = _at_minimum(problem, energy, Outputs.at(point), solver)
    return energy, outputs.density


def _at_minimum(
    problem: Problem, energy: Scalar, outputs: Outputs, solver: LinearSolver
) -> tuple[Scalar, Outputs]:
    outputs = with_derivative(outputs, (problem, solver), _response)
    unknowns = outputs.phi, outputs.chemical_potential
    return known_value(energy, _lagrangian, unknowns, problem, stationary=True), outputs


@eqx.filter_jit
def _lagrangian(unknowns: tuple[Field, Array], problem: Problem) -> Scalar:
    phi, multiplier = unknowns
    excess = sphere.overlap(problem, phi, phi) - problem.electrons
    return problem.energy(phi) - jnp.sum(multiplier * excess)


@eqx.filter_jit
def _response(found: Outputs, inputs: tuple[Problem, LinearSolver], changes: Any) -> Outputs:
    """φ stretches to hold the electrons, and then turns on its sphere until it is in balance."""
    (problem, solver), change = inputs, changes[0]
    phi, multiplier = found.phi, found.chemical_potential

    def imbalance_and_terms(step: Field) -> tuple[Field, dict[str, Scalar]]:
        """The changes of δE/δφ - 2μφ at a fixed μ, and of the energy's terms."""
        slope, (terms, _) = tangent_of(
            lambda both: sphere.potential(*both), (problem, phi), (change, step)
        )
        return slope - 2 * multiplier * step, terms

    stretch = phi * tangent_of(lambda p: jnp.log(p.electrons / p.grid.volume) / 2, problem, change)
    step = stretch - jax.lax.custom_linear_solve(
        _hessian(problem, found),
        sphere.project(problem, phi, imbalance_and_terms(stretch)[0]),
        lambda _, push: _solve_hessian(problem, found, solver, push),
        symmetric=True,
    )
    imbalance, terms = imbalance_and_terms(step)
    shift = sphere.overlap(problem, phi, imbalance) / (2 * problem.electrons)
    return Outputs(step, 2 * phi * step, terms, shift)


def _on_sphere(
    problem: Problem, phi: Field, operator: Callable[[Field], Field], vector: Field
) -> Field:
    """The operator within the tangent space, and the identity along φ, which keeps it definite."""
    tangent = sphere.project(problem, phi, vector)
    return sphere.project(problem, phi, operator(tangent)) + (vector - tangent)


def _hessian(problem: Problem, found: Outputs) -> Callable[[Field], Field]:
    """δ²L/δφ² on the sphere."""
    _, curvature = jax.linearize(lambda phi: sphere.potential(problem, phi)[0], found.phi)
    shift = 2 * found.chemical_potential
    return partial(_on_sphere, problem, found.phi, lambda v: curvature(v) - shift * v)


@eqx.filter_jit
def _solve_hessian(problem: Problem, found: Outputs, solver: LinearSolver, push: Field) -> Field:
    preconditioner, point = default_preconditioner(problem), sphere.evaluate(problem, found.phi)
    prepared, _ = preconditioner.update(problem, point, preconditioner.prepare(problem))
    inverse, _ = preconditioner.at(problem, point, prepared)
    precondition = partial(_on_sphere, problem, found.phi, lambda vector: inverse(vector)[0])
    return solver.value_or_failure(
        solver.solve_symmetric(_hessian(problem, found), precondition, push)
    )
