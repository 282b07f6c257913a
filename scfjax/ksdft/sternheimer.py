"""Sternheimer's equation: the change of each band outside the span of the computed ones."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ..core.algebra import divide, epsilon
from .batches import Chosen
from .hamiltonian import Hamiltonian
from .orbitals import Levels, Orbitals, products, scaled, without

_MAX_STEPS = 500


def outside_the_bands(h: Hamiltonian, bands: Orbitals, levels: Levels, rhs: Orbitals) -> Orbitals:
    """Q (H - ε)⁻¹ Q rhs for each band, with Q = 1 - Σ |ψ><ψ|. It is NaN if the solve fails."""

    def shifted(x: Orbitals, chosen: Chosen | None = None) -> Orbitals:
        return without(h(x, chosen) - scaled(levels, x), bands)

    def solve(_: Any, b: Orbitals) -> Orbitals:
        smoothing = h.smoothing(bands)
        b = without(b * h.basis.present, bands)
        return _conjugate_gradients(shifted, b, lambda r: without(smoothing * r, bands))

    return jax.lax.custom_linear_solve(
        lambda x: shifted(without(x, bands)), rhs, solve, symmetric=True
    )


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
