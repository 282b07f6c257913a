"""The constraint ∫φ² = N: a sphere for each spin, and the energy's derivatives on it."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.algebra import epsilon, sqrt, tree
from ..core.scalars import Scalar
from ..planewave.grid import Field
from ..planewave.grid.fft_count import with_fft_count
from .functional import Problem


def overlap(problem: Problem, a: Field, b: Field) -> Array:
    """∫ab for each spin, shaped like `problem.electrons`."""
    product = tree.dot(a, b) if a.ndim == 3 else jax.vmap(tree.dot)(a, b)
    return (product * problem.grid.volume_element).reshape(problem.electrons.shape)


def normalise(problem: Problem, phi: Field) -> Field:
    return phi * jnp.sqrt(problem.electrons / overlap(problem, phi, phi))


def project(problem: Problem, phi: Field, vector: Field) -> Field:
    """The part of `vector` that is tangent at φ (Hung, Huang and Carter 2012, Eq. 4.6)."""
    return vector - overlap(problem, phi, vector) / problem.electrons * phi


class Point(eqx.Module):
    """φ, and what one evaluation of the functional says about it.

    Attributes:
        phi: The square root of the density.
        energies: The energy, term by term.
        bosonic: The von Weizsäcker part of the kinetic energy.
        chemical_potential: μ0 = ∫φ δE/δφ / 2N for each spin (Eq. 2.10).
        gradient: δL/δφ = δE/δφ - 2μ0 φ, which is tangent to the sphere.
        residual_norm: The root mean square of `gradient` over the cell (Eq. 3.1).
    """

    phi: Field
    energies: dict[str, Scalar]
    bosonic: Scalar
    chemical_potential: Array
    gradient: Field
    residual_norm: Scalar

    @property
    def energy(self) -> Scalar:
        return tree.total(self.energies)


def energy_change(old: Point, new: Point) -> tuple[Scalar, Scalar]:
    """E_new - E_old, and its rounding error. The change is infinite if `new` is not finite."""
    change = sum(new.energies[name] - old.energies[name] for name in new.energies)
    noise = 50 * epsilon(new.phi) * sum(jnp.abs(energy) for energy in new.energies.values())
    usable = jnp.isfinite(change + new.residual_norm)
    return jnp.where(usable, change, jnp.inf), jnp.where(usable, noise, 0)


def evaluate(problem: Problem, phi: Field) -> Point:
    """One evaluation: the energy and its potential."""
    return _point(problem, phi, *potential(problem, phi))


def evaluate_with_cost(
    problem: Problem, phi: Field, linearise: bool
) -> tuple[Point, float, Callable[[Field], Field] | None]:
    """`evaluate`, its FFTs, and on request the product with δ²E/δφ², from the same pass."""

    def with_hessian(phi: Field) -> tuple[Point, Callable[[Field], Field] | None]:
        if not linearise:
            return evaluate(problem, phi), None
        slope, hessian, parts = jax.linearize(lambda x: potential(problem, x), phi, has_aux=True)
        return _point(problem, phi, slope, parts), hessian

    (point, hessian), ffts = with_fft_count(with_hessian, problem.grid.size, phi)
    return point, ffts, hessian


@eqx.filter_jit
def potential(problem: Problem, phi: Field) -> tuple[Field, tuple[dict[str, Scalar], Scalar]]:
    """δE/δφ, and the problem's `energies`."""

    def per_volume_element(phi: Field) -> tuple[Scalar, tuple[dict[str, Scalar], Scalar]]:
        parts = problem.energies(phi)
        return tree.total(parts[0]) / problem.grid.volume_element, parts

    return jax.grad(per_volume_element, has_aux=True)(phi)


def _point(
    problem: Problem, phi: Field, slope: Field, parts: tuple[dict[str, Scalar], Scalar]
) -> Point:
    multiplier = overlap(problem, phi, slope) / (2 * problem.electrons)
    gradient = slope - 2 * multiplier * phi
    norm = sqrt(tree.dot(gradient, gradient) / problem.grid.size)
    return Point(phi, *parts, multiplier, gradient, norm)
