"""The implicit derivatives of a relaxed structure, at which the enthalpy has no slope."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...core.algebra import tree
from ...core.derivatives import Inverse, LinearSolver, if_solved, known_value, stationary_point
from ...core.scalars import Scalar
from ..grid import Field
from ..system import System
from .force_field import ForceField
from .freedom import Freedom
from .geometry import Change, Geometry, Point

GroundState = Callable[[System, LinearSolver], tuple[Scalar, Field]]
"""A pytree. It gives the energy and the density that were found, with their derivatives."""


class _Surface(NamedTuple):
    """The energy around the relaxed geometry, which lies `relaxation` from the origin."""

    ground_state: GroundState
    system: System
    freedom: Freedom
    relaxation: Change
    solver: LinearSolver

    def geometry(self, change: Change) -> Geometry:
        return self.freedom.geometry(self.relaxation + change)

    def electrons(self, geometry: Geometry) -> tuple[Scalar, Field]:
        return self.ground_state(geometry.on(self.system), self.solver)


def with_derivatives(
    point: Point, ground_state: GroundState, system: System, freedom: Freedom, solver: LinearSolver
) -> tuple[Point, Scalar]:
    """The relaxed point and its enthalpy, as functions of all that the relaxation was given."""
    inputs = ground_state, system, tree.replace(freedom, symmetrise=None)  # A change may break it.
    found = point, tree.stop_gradient(freedom).enthalpy(point)
    return if_solved(found, _differentiable, inputs, found, solver)


def _differentiable(inputs: Any, values: Any, solver: LinearSolver) -> tuple[Point, Scalar]:
    (ground_state, system, freedom), (found, enthalpy) = inputs, values
    relaxation = tree.stop_gradient(freedom).change_to(found.geometry)
    surface = _Surface(ground_state, system, freedom, relaxation, solver)
    change = stationary_point(_enthalpy, found.geometry.no_change, surface, _hessian_inverse)

    geometry = surface.geometry(change)
    enthalpy = known_value(enthalpy, _enthalpy, change, surface, stationary=True)
    slope, density = known_value(
        (found.slope, found.density), _slope_and_density, change, surface, stationary=False
    )
    # Without a pressure, the energy's first derivative then needs no linear solve.
    energy = enthalpy if freedom.pressure is None else enthalpy - freedom.work(geometry)
    changes = {"geometry": geometry, "energy": energy, "slope": slope, "density": density}
    return tree.replace(found, **changes), enthalpy


def _enthalpy(change: Change, surface: _Surface) -> Scalar:
    """With a spring on what may not change, so that the Hessian is regular."""
    geometry, freedom = surface.geometry(change), surface.freedom
    spring = jnp.sum((change - freedom.project(change)) ** 2) / 2
    return surface.electrons(geometry)[0] + freedom.work(geometry) + spring


def _slope_and_density(change: Change, surface: _Surface) -> tuple[Change, Field]:
    geometry = surface.geometry(change)
    return jax.grad(lambda x: surface.electrons(geometry.changed(x)), has_aux=True)(
        geometry.no_change
    )


def _hessian_inverse(change: Change, surface: _Surface) -> Inverse[Change]:
    """It may be indefinite: a symmetry can hold a saddle, and a molecule turns almost freely."""
    geometry, freedom, solver = surface.geometry(change), surface.freedom, surface.solver
    model = ForceField.of(geometry.on(surface.system))
    # Each product has a linear solve within it, whose error this one must not chase.
    adjoint = tree.replace(solver.adjoint, rtol=solver.rtol(change) ** (2 / 3))
    solver = tree.replace(solver, adjoint=adjoint)

    def precondition(force: Change) -> Change:
        return model.solve(freedom, force) + force - freedom.project(force)

    return lambda matvec, rhs: solver.value_or_failure(
        solver.solve_symmetric(matvec, precondition, rhs, definite=False)
    )
