"""A preconditioner for functionals of the Laplacian, which grow stiff where the density is thin.

Their Hessian in φ has a term in q⁴/ρ^(2/3). With A_k the kinetic response of a gas at each of a few
densities ρ_k, and χ_k(r) weights that sum to one and pick the nearest of those,

    M⁻¹ = Sᵀ M0⁻¹ S,   S v = Σ_k √(A_0/A_k) * (χ_k v).

Long waves pass through S unchanged, so M0 still screens them.
"""

from typing import Any

import jax.numpy as jnp

from ...core.scalars import Real
from ...planewave.grid import Field, scale
from ..functional import Problem
from ..kinetic.base import VACUUM
from ..sphere import Point
from .base import AbstractPreconditioner, Inverse

_LEVELS = 4


class Graded(AbstractPreconditioner):
    """`plain`, which is M0, with the short waves held back where the density is thin."""

    plain: AbstractPreconditioner

    def prepare(self, problem: Problem) -> Any:
        kinetic: Any = problem.terms["kinetic"]
        densities = jnp.geomspace(problem.mean_density, VACUUM, _LEVELS)
        stiffness = jnp.stack([rho * kinetic.response(problem.grid.q, rho) for rho in densities])
        return self.plain.prepare(problem), jnp.sqrt(jnp.minimum(stiffness[0] / stiffness, 1))

    def update(self, problem: Problem, point: Point, prepared: Any) -> tuple[Any, Real]:
        plain, ffts = self.plain.update(problem, point, prepared[0])
        return (plain, prepared[1]), ffts

    def at(self, problem: Problem, point: Point, prepared: Any) -> tuple[Inverse, Real]:
        grid, (middle, setup) = problem.grid, self.plain.at(problem, point, prepared[0])
        thinness = jnp.log(problem.mean_density / (point.phi**2 + VACUUM))
        level = (_LEVELS - 1) * jnp.maximum(thinness, 0) / jnp.log(problem.mean_density / VACUUM)
        parts = [(jnp.maximum(1 - jnp.abs(level - k), 0), prepared[1][k]) for k in range(_LEVELS)]

        def inverse(vector: Field) -> tuple[Field, Real]:
            held = sum(scale(kernel, grid.fft(weight * vector)) for weight, kernel in parts)
            smoothed, ffts = middle(grid.ifft(held))  # pyright: ignore[reportArgumentType]
            spectrum = grid.fft(smoothed)
            result: Any = sum(
                weight * grid.ifft(scale(kernel, spectrum)) for weight, kernel in parts
            )
            return result, ffts + 2 * (_LEVELS + 1) * problem.electrons.size

        return inverse, setup
