"""Sternheimer's equation: the change of each band outside the span of the computed ones."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...core.algebra import divide, epsilon, sqrt
from ...core.derivatives import symmetric_call
from ...core.derivatives.jacobian import noise
from ...core.krylov import conjugate_gradient
from ...core.scalars import Scalar
from ..basis.batches import Chosen
from ..basis.orbitals import Levels, Orbitals, products, project_out, scale_bands
from ..hamiltonian.operator import Hamiltonian

_MAX_STEPS = 500
_LEAST_GAP = 1e-4  # Hartree, from a band to the first that was not computed
_TYPICAL_GAP = 0.1  # Hartree; a level's error is about its residual's square over this


def solve_sternheimer(h: Hamiltonian, bands: Orbitals, levels: Levels, rhs: Orbitals) -> Orbitals:
    """Q (H - ε)⁻¹ Q rhs for each band, with Q = 1 - Σ |ψ><ψ|. It is NaN if the solve fails."""
    return symmetric_call(lambda b: _resolvent(h, bands, levels, b), rhs)


def solve_singular_sternheimer(
    h: Hamiltonian, bands: Orbitals, levels: Levels, rhs: Orbitals
) -> tuple[Orbitals, Chosen]:
    """The same for all bands, and which of them are degenerate with one that was not computed.

    Their A = Q (H - ε) Q is singular. (A + η)⁻¹ A (A + η)⁻¹ leaves its null space out.
    """
    residuals = project_out(h(bands), bands)
    blur = _LEAST_GAP + products(residuals, residuals) / _TYPICAL_GAP
    incomplete = ~(jnp.abs(_next_level(h, bands, levels[-1]) - levels) > blur)
    shifts = 2 * blur * incomplete

    def solve(b: Orbitals) -> Orbitals:
        first = _resolvent(h, bands, levels - shifts, b)
        return first - _resolvent(h, bands, levels - shifts, scale_bands(shifts, first))

    return symmetric_call(solve, rhs), incomplete


def _next_level(h: Hamiltonian, bands: Orbitals, highest: Scalar) -> Scalar:
    """By inverse iteration: exact if it is close to the `highest`, and otherwise a rough bound."""
    below = highest[None] - _LEAST_GAP / 10

    def step(_: Any, carry: Any) -> Any:
        x = _resolvent(h, bands, below, carry[0])
        size = products(x, x)
        return scale_bands(divide(1, sqrt(size)), x), below + divide(products(x, carry[0]), size)

    start = h.preconditioner(bands[-1:]) * noise(bands[0].ravel()).reshape(bands[-1:].shape)
    return jax.lax.fori_loop(0, 2, step, (start, below))[1][0]


@eqx.filter_jit  # so that all its uses share one trace
def _resolvent(h: Hamiltonian, bands: Orbitals, levels: Levels, rhs: Orbitals) -> Orbitals:
    """For the highest bands, as many as `rhs` has. Each stops at an error small beside them all."""

    def operator(x: Orbitals) -> Orbitals:
        return project_out(h(x, jnp.any(x != 0, (1, 2))) - scale_bands(levels, x), bands)

    def dot(a: Orbitals, b: Orbitals) -> Array:
        return products(a, b)[:, None, None]

    diagonal, eps = h.preconditioner(bands[-len(rhs) :]), epsilon(rhs)
    whole, rhs = rhs, project_out(rhs * h.basis.present, bands)
    # Bands that span all the plane waves leave only rounding errors, which no step could remove.
    rhs = jnp.where(dot(rhs, rhs) < eps**1.6 * dot(whole, whole), 0, rhs)
    sizes = sqrt(dot(rhs, rhs))
    found = conjugate_gradient(
        operator,
        rhs,
        lambda residual: (project_out(diagonal * residual, bands), 0.0),
        rtol=divide(eps**0.7 * sizes.max(), sizes),
        max_steps=_MAX_STEPS,
        indefinite=True,  # The level of a rough band may lie above one that was not computed.
        dot=dot,
    )
    is_solved = found.residual_norm.max() <= eps ** (1 / 3) * sizes.max()
    return jnp.where(is_solved, found.value, jnp.nan)
