"""Finite temperature in the Thomas-Fermi approximation (Feynman, Metropolis and Teller, 1949).

The free energy of the uniform gas is c_TF ρ^(5/3) κ(t) per volume, with t = T/E_F. In terms of
Fermi's integrals I_n(η) = ∫ xⁿ/(1 + e^(x-η)) dx,

    t = (3 I_½ / 2)^(-2/3),   κ = (5/3) t (η - 2 I_³⁄₂ / 3 I_½).
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.checks import require_range
from ..core.scalars import Real, Scalar, number
from ..planewave import Density, splines
from ..planewave.lindhard import fermi_wavevector
from .terms import AbstractTerm

_LOWEST, _HIGHEST, _STEP = -5.0, 12.0, 0.01  # ln t; outside, the limits below hold to rounding
_MARGIN = 0.1  # of the table beyond them, for the spline


def _degenerate(t: Array) -> Array:
    """Sommerfeld's expansion of `_excess`."""
    return -(math.pi**2 / 4) * t * (1 - math.pi**2 / 20 * t * t)


def _classical(log_t: Array) -> Array:
    """`_excess` of a Boltzmann gas, with the first correction for exchange of particles."""
    log_fugacity = math.log(4 / (3 * math.sqrt(math.pi))) - 1.5 * log_t
    return log_fugacity - 1 + jnp.exp(log_fugacity) / 2**2.5 - 0.6 * jnp.exp(-log_t)


@functools.cache
def _table() -> Float[np.ndarray, " nodes"]:
    from scipy.interpolate import CubicSpline
    from scipy.special import expit

    # In y = √x the integrands are even and smooth, so the trapezoid rule is exact to rounding.
    eta, y = np.sinh(np.linspace(5.9, -3.7, 2000)), np.arange(0, 15, 0.02)
    filled = 2 * y[1] * expit(eta[:, None] - y * y)
    half, three_halves = filled @ y**2, filled @ y**4
    t = (1.5 * half) ** (-2 / 3)
    excess = eta - 2 * three_halves / (3 * half) - 0.6 / t
    return CubicSpline(np.log(t), excess)(np.arange(_LOWEST - _MARGIN, _HIGHEST + _MARGIN, _STEP))


def _excess(log_t: Array) -> Array:
    """The free energy of an electron above that at T = 0, over T."""
    place = (log_t - (_LOWEST - _MARGIN)) / _STEP
    between = splines.interpolate(jnp.asarray(_table(), log_t.dtype), place)
    cold, hot = jnp.minimum(log_t, _LOWEST + 1), jnp.maximum(log_t, _HIGHEST - 1)
    outside = jnp.where(log_t < _LOWEST, _degenerate(jnp.exp(cold)), _classical(hot))
    return jnp.where((log_t < _LOWEST) | (log_t > _HIGHEST), outside, between)


class Thermal(AbstractTerm):
    """Thomas and Fermi's free energy, less their kinetic energy. `temperature` is in Hartree."""

    temperature: Real = number(0.0)

    def __check_init__(self) -> None:
        require_range("temperature", self.temperature, closed=True)

    def _per_electron(self, log_density: Array) -> Array:
        temperature = jnp.maximum(self.temperature, 1e-30)
        log_t = jnp.log(2 * temperature / fermi_wavevector(1.0) ** 2) - 2 / 3 * log_density
        return self.temperature * _excess(log_t)

    def energy(self, density: Density, prepared: None) -> Scalar:
        parts = [density.grid.inner(c.rho, self._per_electron(c.log)) for c in density.channels]
        return sum(parts[1:], parts[0]) / len(parts)

    def response(self, density: Scalar) -> Scalar:
        """The second derivative of its energy in a uniform gas, for the preconditioner."""
        return jax.hessian(lambda rho: rho * self._per_electron(jnp.log(rho)))(density)

    def workspace(self) -> float:
        return 6
