"""Sternheimer's equation: the change of each band outside the span of the computed ones."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ...core.algebra import divide, epsilon, sqrt
from ...core.derivatives import symmetric_call
from ...core.derivatives.jacobian import noise
from ...core.scalars import Scalar
from ..basis.batches import Chosen
from ..basis.orbitals import Levels, Orbitals, products, scaled, without
from ..hamiltonian.operator import Hamiltonian

_MAX_STEPS = 500
_LEAST_GAP = 1e-4  # Hartree, from a band to the first that was not computed
_TYPICAL_GAP = 0.1  # Hartree; a level's error is about its residual's square over this


def outside_the_bands(h: Hamiltonian, bands: Orbitals, levels: Levels, rhs: Orbitals) -> Orbitals:
    """Q (H - ε)⁻¹ Q rhs for each band, with Q = 1 - Σ |ψ><ψ|. It is NaN if the solve fails."""
    return symmetric_call(lambda b: _resolvent(h, bands, levels, b), rhs)


def outside_the_highest_bands(
    h: Hamiltonian, bands: Orbitals, levels: Levels, rhs: Orbitals
) -> tuple[Orbitals, Chosen]:
    """The same for all bands, and which of them are degenerate with one that was not computed.

    Their A = Q (H - ε) Q is singular. (A + η)⁻¹ A (A + η)⁻¹ leaves its null space out.
    """
    residuals = without(h(bands), bands)
    blur = _LEAST_GAP + products(residuals, residuals) / _TYPICAL_GAP
    incomplete = ~(jnp.abs(_next_level(h, bands, levels[-1]) - levels) > blur)
    shifts = 2 * blur * incomplete

    def solve(b: Orbitals) -> Orbitals:
        first = _resolvent(h, bands, levels - shifts, b)
        return first - _resolvent(h, bands, levels - shifts, scaled(shifts, first))

    return symmetric_call(solve, rhs), incomplete


def _next_level(h: Hamiltonian, bands: Orbitals, highest: Scalar) -> Scalar:
    """By inverse iteration: exact if it is close to the `highest`, and otherwise a rough bound."""
    below = highest[None] - _LEAST_GAP / 10

    def step(_: Any, carry: Any) -> Any:
        x = _resolvent(h, bands, below, carry[0])
        size = products(x, x)
        return scaled(divide(1, sqrt(size)), x), below + divide(products(x, carry[0]), size)

    start = h.smoothing(bands[-1:]) * noise(bands[0].ravel()).reshape(bands[-1:].shape)
    return jax.lax.fori_loop(0, 2, step, (start, below))[1][0]


def _resolvent(h: Hamiltonian, bands: Orbitals, levels: Levels, rhs: Orbitals) -> Orbitals:
    """For the highest bands, as many as `rhs` has."""

    def shifted(x: Orbitals, chosen: Chosen) -> Orbitals:
        return without(h(x, chosen) - scaled(levels, x), bands)

    smoothing = h.smoothing(bands[-len(rhs) :])
    rhs = without(rhs * h.basis.present, bands)
    return _conjugate_gradients(shifted, rhs, lambda r: without(smoothing * r, bands))


def _conjugate_gradients(
    operator: Callable[[Orbitals, Chosen], Orbitals],
    rhs: Orbitals,
    precondition: Callable[[Orbitals], Orbitals],
) -> Orbitals:
    """Each band has steps of its own, and stops when its residual is small beside the block's."""
    scale, eps = jnp.max(products(rhs, rhs)), epsilon(rhs)

    def unfinished(residuals: Orbitals) -> Chosen:
        return products(residuals, residuals) > eps**1.4 * scale

    def step(carry: Any) -> Any:
        count, x, residuals, directions, last, active = carry
        smoothed = precondition(residuals)
        slopes = products(smoothed, residuals)
        directions = scaled(active, smoothed + scaled(divide(slopes, last), directions))
        images = operator(directions, active)
        lengths = divide(slopes, products(directions, images))
        x, residuals = x + scaled(lengths, directions), residuals - scaled(lengths, images)
        return count + 1, x, residuals, directions, slopes, active & unfinished(residuals)

    zero = jnp.zeros_like(rhs)
    _, x, residuals, *_ = jax.lax.while_loop(
        lambda carry: (carry[0] < _MAX_STEPS) & jnp.any(carry[-1]),
        step,
        (0, zero, rhs, zero, zero[:, 0, 0], unfinished(rhs)),
    )
    return jnp.where(jnp.max(products(residuals, residuals)) <= eps ** (2 / 3) * scale, x, jnp.nan)
