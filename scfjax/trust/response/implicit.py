"""The implicit derivatives of a minimum.

The unknown x is the rotation away from the solution, scaled so that the Hessian is near 1. Each
order of derivative calls `_energy` and `_solve_response` again, so `jit` keeps their traces.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...core.algebra import epsilon, tree
from ...core.derivatives import (
    Conditioning,
    Inverse,
    LinearSolver,
    if_solved,
    known_value,
    stationary_point,
)
from ...core.scalars import Scalar
from ..energies import Matrices
from ..orbitals import Angles, Frame, Orbitals, Point, Rotations, sandwich
from ..orbitals.canonical import HIGHEST_ORDER, splitting_within_shells
from ..orbitals.degeneracy import Levels
from ..orbitals.derivative_order import derivative_order, up_to_order
from ..problem import Problem
from ..symmetry import ROUGH
from .outputs import Outputs, describe_smoothly

_HELD_BY_SYMMETRY = (
    "The implicit derivative failed: this state has a partly filled shell, and is stationary only "
    "within the imposed symmetry. A change that breaks that makes it jump. Turn the symmetry off."
)


class _Chart(NamedTuple):
    """The origin and the units of x, and how well the origin is known."""

    orbitals: Orbitals
    scales: Angles
    residual_norm: Scalar
    shifts: Levels  # that split degenerate levels
    levels: Levels  # with those
    kept: Array | float = 1.0  # a mask for the elements of F
    refused: Angles | None = None  # a mask for the angles along which there is no derivative


_Params = tuple[Problem, _Chart, LinearSolver]


def attach_derivatives(
    found: tuple[Scalar, Outputs],
    problem: Problem | None,
    frame: Frame,
    orbitals: Orbitals,
    point: Point,
    solver: LinearSolver,
) -> tuple[Scalar, Outputs]:
    """The energy and the outputs, as functions of the problem."""
    energy, outputs = found
    gaps = jnp.maximum(Rotations(frame, orbitals).fixed_fock_diagonal(point.fock), 0.4)
    shifts = splitting_within_shells(frame, orbitals, point.fock, derivative_order(problem))
    levels = outputs["orbital_energies"] + shifts
    outputs = outputs | {"orbital_energies": levels}
    known = energy, outputs, _Chart(orbitals, gaps**-0.5, point.residual_norm, shifts, levels)
    energy, outputs = if_solved((energy, outputs), _differentiable, problem, known, solver)
    canonical = {name: outputs[name] for name in ("orbitals", "orbital_energies")}
    refusal = f"Canonical orbitals and their energies have only {HIGHEST_ORDER} derivatives."
    return energy, outputs | up_to_order(HIGHEST_ORDER, canonical, problem, refusal)


def _differentiable(problem: Problem, found: Any, solver: LinearSolver) -> Any:
    energy, outputs, chart = found
    if problem.irreps is not None:
        chart = _beyond_symmetry(tree.stop_gradient(problem), chart)
        problem = tree.replace(problem, irreps=None)
    x, params = jnp.zeros_like(chart.scales), (problem, chart, solver)
    if x.size:
        x = stationary_point(_energy, x, params, _hessian_inverse)
    return (
        known_value(energy, _energy, x, params, stationary=True),
        known_value(outputs, _outputs, x, params, stationary=False),
    )


def _beyond_symmetry(problem: Problem, chart: _Chart) -> _Chart:
    """A change may break the symmetry, unless the point is stationary only within it.

    That is so where the density lacks the symmetry, as with a partly filled π shell.
    """
    assert problem.irreps is not None
    frame = problem.frame()
    density = frame.density(chart.orbitals)
    fock = sandwich(frame.basis, problem.energy.evaluate(frame.ao_density(density))[1])
    bound = frame.residual_norm(density, fock) > 10 * chart.residual_norm + ROUGH
    # The symmetry holds apart the irreps that F couples. No change that keeps it turns the others.
    labels = np.array(problem.irreps.labels)
    members = jnp.eye(labels.max() + 1, dtype=fock.dtype)[labels]
    apart = bound & ~np.eye(labels.max() + 1, dtype=bool)
    coupled = sandwich(members, (jnp.abs(fock) > ROUGH).any(0).astype(fock.dtype)) > 0
    held, by_irreps = apart & coupled, Rotations(frame, chart.orbitals).by_irreps
    return chart._replace(
        scales=chart.scales * ~by_irreps(held),
        kept=~held[labels[:, None], labels],
        refused=by_irreps(apart & ~coupled),
    )


def _rotate(x: Angles, params: _Params) -> tuple[Frame, Orbitals, Matrices]:
    problem, chart, _ = params
    frame = problem.frame()
    orbitals = Rotations(frame, chart.orbitals).cayley_at_zero(chart.scales * x)
    return frame, orbitals, frame.density(orbitals)


@eqx.filter_jit
def _energy(x: Angles, params: _Params) -> Scalar:
    """An angle that is only padding gets a curvature of 1, which keeps the Hessian regular."""
    frame, orbitals, density = _rotate(x, params)
    padding = jnp.sum(jnp.where(Rotations(frame, orbitals).is_real, 0, x) ** 2) / 2
    return params[0].energy.evaluate(frame.ao_density(density))[0] + padding


def _outputs(x: Angles, params: _Params) -> Outputs:
    frame, orbitals, density = _rotate(x, params)
    fock = params[1].kept * frame.orthonormal_fock(
        params[0].energy.evaluate(frame.ao_density(density))[1]
    )
    return describe_smoothly(frame, orbitals, density, fock, params[1].shifts, params[1].levels)


def _hessian(problem: Problem, chart: _Chart) -> Callable[[Angles], Angles]:
    """That of `_energy`, from the response of F. Its program is half that of reverse mode."""
    frame = problem.frame()
    rotations, density = Rotations(frame, chart.orbitals), frame.density(chart.orbitals)

    def fock_at(density: Matrices) -> Matrices:
        return sandwich(frame.basis, problem.energy.evaluate(frame.ao_density(density))[1])

    fock, respond = jax.linearize(fock_at, density)

    def times(x: Angles) -> Angles:
        angles = chart.scales * x
        response = rotations.gradient(respond(rotations.density_change(angles)))
        image = chart.scales * (rotations.fixed_fock_hessian(fock, angles) + response)
        return jnp.where(rotations.is_real, image, x)

    return times


def _hessian_inverse(x: Angles, params: _Params) -> Inverse[Angles]:
    return lambda _, rhs: _solve_response(rhs, *params)


@eqx.filter_jit
def _solve_response(rhs: Angles, problem: Problem, chart: _Chart, solver: LinearSolver) -> Angles:
    """Not by conjugate gradients: a solver without a stability check may end at a saddle."""
    hessian = _hessian(problem, chart)
    # A minimum that breaks a continuous symmetry has a mode that is flat, but for the residual.
    flat = jnp.minimum(30 * chart.residual_norm, 1e-4) + epsilon(rhs) ** (2 / 3)

    def solve(matvec: Any, rhs: Angles) -> Angles:
        known = Conditioning(flat, flat * jnp.maximum(10 * tree.norm(rhs), 1))
        return solver.value_or_failure(
            solver.solve_general(matvec, lambda vector: vector, rhs, known)
        )

    if chart.refused is None:
        return solve(hessian, rhs)
    free = ~chart.refused
    answer = solve(lambda vector: free * hessian(free * vector), free * rhs)
    breaks = solver.wanted & (tree.norm(chart.refused * rhs) > 1e-3 * tree.norm(rhs) + flat)
    if solver.throw:
        return eqx.error_if(answer, breaks, _HELD_BY_SYMMETRY)
    return jnp.where(breaks, jnp.nan, answer)
