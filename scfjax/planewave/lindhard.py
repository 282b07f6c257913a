"""The static response of the uniform electron gas (Lindhard, 1954)."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.algebra import epsilon, pointwise
from ..core.scalars import Real

THOMAS_FERMI = 0.3 * (3 * math.pi**2) ** (2 / 3)  # c_TF
A = TypeVar("A", Array, np.ndarray)


def fermi_wavevector(density: Real) -> Real:
    return (3 * math.pi**2 * density) ** (1 / 3)


def lindhard_remainder(eta: A) -> A:
    """G(η) = 1/f(η) - 3η² - 1: the inverse response, less Thomas-Fermi's and von Weizsäcker's.

    f = 1/2 + (1 - η²)/(4η) ln|(1 + η)/(1 - η)| and η = q/2k_F. G(0) = 0, G(1) = -2 and
    G(∞) = -8/5.
    """
    return _remainder(np, eta) if isinstance(eta, np.ndarray) else _in_jax(eta)


def _remainder(xp: Any, eta: A) -> A:
    # With x = min(η, 1/η) and s = Σ_k x^2k/(4k² - 1): f = 1 - s below η = 1, and s above.
    above = eta > 1
    inverse: Any = (lambda x: 1 / x) if xp is np else _reciprocal
    x = xp.where(above, inverse(xp.where(above, eta, 1)), eta)
    x2 = x * x
    series = 0.0
    for k in range(13, 1, -1):
        series = series * x2 + 1 / (4 * k * k - 1)
    near = xp.clip(x, 0.25, 1 - epsilon(x))
    far = inverse(near)
    closed = 0.5 - (1 - near**2) * far / 4 * xp.log((1 + near) * inverse(1 - near))
    rest = xp.where(x < 0.25, series, (closed - near**2 / 3) * far**4)  # (s - x²/3)/x⁴
    s = x2 * (1 / 3 + x2 * rest)
    factor = inverse(xp.where(above, 1 + 3 * x2 * rest, 1 - s))
    return xp.where(above, -9 * rest * factor - 1, s * factor - 3 * x2)


@jax.custom_jvp
def _reciprocal(x: Array) -> Array:
    """1/x, whose derivatives divide no more. Each division would be a kernel of its own."""
    return 1 / x


_reciprocal.defjvps(lambda change, _, x: -change * _reciprocal(x) ** 2)
_in_jax = pointwise(lambda eta: _remainder(jnp, eta))


def inverse_response(q: Array, density: Real) -> Array:
    """-1/χ(q): the second derivative of the gas's kinetic energy with respect to its density."""
    k_fermi = fermi_wavevector(density)
    eta = q / (2 * k_fermi)
    return math.pi**2 / k_fermi * (lindhard_remainder(eta) + 3 * eta**2 + 1)
