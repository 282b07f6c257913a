"""The analytic potentials of Goedecker, Teter and Hutter (1996), in atomic units.

They are Gaussians times polynomials, here in the general form of Hartwigsen, Goedecker and Hutter
(1998), with the core correction of Willand and others (2013).
"""

import functools
import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.algebra import divide
from ...core.scalars import Real, as_leaf, number
from .local import AbstractPseudopotential
from .norm_conserving import AbstractChannel


class GaussianLocal(AbstractPseudopotential):
    """V(r) = -Z erf(x/√2)/r + exp(-x²/2) Σ_k C_k x^2k, with x = r/`radius`.

    The core density, if any, is `core_height` times a Gaussian whose width is `core_radius`.
    """

    valence: Real = eqx.field(converter=as_leaf)
    radius: Real = eqx.field(converter=as_leaf)
    coefficients: Float[Array, " n"] = eqx.field(converter=as_leaf)
    core_radius: Real | None = number(None)
    core_height: Real | None = number(None)

    def short_range(self, q: Array) -> Array:
        t = (q * self.radius) ** 2 / 2
        screened = 2 * jnp.pi * self.valence * self.radius**2 * divide(-jnp.expm1(-t), t, 1.0)
        wells = (c * _transform(0, k, self.radius, q * q) for k, c in enumerate(self.coefficients))
        return functools.reduce(jnp.add, wells, screened)

    def core_charge(self, q: Array) -> Array | None:
        if self.core_radius is None or self.core_height is None:
            return None
        return self.core_height * _transform(0, 0, self.core_radius, q * q)


class GaussianChannel(AbstractChannel):
    """β_k(r) ∝ r^l x^2k exp(-x²/2) for k = 0, 1, ..., normalised, with x = r/`radius`."""

    angular_momentum: int = eqx.field(static=True)
    strengths: Float[Array, "n n"] = eqx.field(converter=as_leaf)
    radius: Real = eqx.field(converter=as_leaf)

    def form_factors(self, q_squared: Array) -> Array:
        degree = self.angular_momentum

        def one(k: int) -> Array:
            norm = math.sqrt(math.gamma(degree + 2 * k + 1.5) / 2) * self.radius ** (degree + 1.5)
            return _transform(degree, k, self.radius, q_squared) / norm

        return jnp.stack([one(k) for k in range(self.strengths.shape[-1])])


def _transform(degree: int, k: int, radius: Real, q_squared: Array) -> Array:
    """4π ∫ r^l x^2k exp(-x²/2) j_l(qr) r² dr / q^l, which holds a Laguerre polynomial."""
    t, alpha = q_squared * radius**2 / 2, degree + 0.5
    before, laguerre = 0.0, 1.0  # times k!
    for n in range(k):
        before, laguerre = laguerre, (2 * n + 1 + alpha - t) * laguerre - n * (n + alpha) * before
    return (2 * math.pi) ** 1.5 * 2**k * radius ** (2 * degree + 3) * laguerre * jnp.exp(-t)
