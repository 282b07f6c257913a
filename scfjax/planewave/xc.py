"""Exchange and correlation. Each function maps a density to an energy in Hartree."""

import math
import re
from collections.abc import Callable

import jax.numpy as jnp

from ..core.algebra import pointwise
from ..core.checks import require_function
from ..core.scalars import Scalar
from .density import Density, sixth_root
from .grid import Field

_EXCHANGE = -0.75 * (3 / math.pi) ** (1 / 3)
_RADIUS = (3 / (4 * math.pi)) ** (1 / 3)  # r_s ρ^(1/3)
_FERMI = (3 * math.pi**2) ** (1 / 3)  # k_F / ρ^(1/3)

# Perdew and Zunger (1981), appendix C: γ, β1, β2, A, B, C, D.
_PZ_UNPOLARISED = (-0.1423, 1.0529, 0.3334, 0.0311, -0.048, 0.0020, -0.0116)
_PZ_POLARISED = (-0.0843, 1.3981, 0.2611, 0.01555, -0.0269, 0.0007, -0.0048)
# Perdew and Wang (1992), table I, with the extra digits of A that PBE uses: A, α1, β1 to β4.
_PW_UNPOLARISED = (0.0310907, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294)
_PW_POLARISED = (0.01554535, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517)
_PW_STIFFNESS = (0.0168869, 0.11125, 10.357, 3.6231, 0.88026, 0.49671)
_PBE_BETA = 0.06672455060314922
_PBE_GAMMA = (1 - math.log(2)) / math.pi**2
_PBE_KAPPA = 0.804
_HYBRIDS = r"^(HF|EXX|HSE.*|PBEH|SCAN0|TPSSH)$|PBE0|[BXO]3|B97X|HYB"


def lda(density: Density) -> Scalar:
    """The local density approximation, as fitted by Perdew and Zunger (1981)."""
    if not density.polarised:
        return density.grid.inner(density.rho, _unpolarised_lda(density.positive))
    fits = _PZ_UNPOLARISED, _PZ_POLARISED
    plain, polarised = (_perdew_zunger(density.positive, fit, 0.0) for fit in fits)
    correlation = plain + _spin_interpolation(density) * (polarised - plain)
    exchange = sum(map(_local_exchange, density.channels)) / 2
    return density.grid.integrate(exchange + density.rho * correlation)


@pointwise
def _unpolarised_lda(rho: Field) -> Field:
    return _perdew_zunger(rho, _PZ_UNPOLARISED, _EXCHANGE * sixth_root(rho) ** 2)


def _perdew_zunger(rho: Field, fit: tuple[float, ...], exchange: Field | float) -> Field:
    """The energy per electron, with the `exchange` added, as one fraction for every r_s."""
    gamma, b1, b2, a, b, c, d = fit
    t, log_radius = sixth_root(rho), math.log(_RADIUS) - jnp.log(rho) * (1 / 3)
    cube_root = t**2
    dilute = cube_root <= _RADIUS
    top = jnp.where(dilute, gamma * cube_root, _RADIUS * (c * log_radius + d))
    bottom = cube_root + jnp.where(dilute, b1 * _RADIUS**0.5 * t + b2 * _RADIUS, 0)
    return (top + bottom * (exchange + jnp.where(dilute, 0, a * log_radius + b))) / bottom


def pbe(density: Density) -> Scalar:
    """The generalised gradient approximation of Perdew, Burke and Ernzerhof (1996)."""
    exchange = pbe_exchange(density)
    uniform = _perdew_wang(density)
    spin = sum(s**2 for s in _spin_roots(density)) / 2 if density.polarised else 1.0
    screening_squared = 4 * _FERMI * density.cube_root / math.pi
    t2 = density.relative_square(density.chain_slopes) / (4 * spin**2 * screening_squared)
    weight = _PBE_GAMMA * spin**3
    # Eq. 7 in terms of u = A t², in a form that does not overflow in vacuum.
    excess = jnp.expm1(-uniform / weight)
    u = _PBE_BETA / _PBE_GAMMA * t2 / excess
    fraction = u / (u + 1 / (1 + u))
    correlation = uniform + weight * jnp.log1p(excess * fraction)
    return density.grid.integrate(exchange + density.rho * correlation)


def pbe_exchange(density: Density) -> Field:
    """The exchange energy per volume in `pbe`."""
    return sum(_pbe_exchange(c) for c in density.channels) / len(density.channels)  # pyright: ignore[reportReturnType]


XC_FUNCTIONALS: dict[str, Callable[[Density], Scalar]] = {"LDA": lda, "PBE": pbe}


def xc_functional(xc: str | Callable[[Density], Scalar]) -> Callable[[Density], Scalar]:
    """Look a functional up by name; a function of the density passes through."""
    if callable(xc):
        require_function("xc", xc, ("density",), "scfjax.planewave.pbe")
        return xc
    name = str(xc).upper().removesuffix("-PZ")
    if re.search(_HYBRIDS, name):
        raise ValueError(
            f"{xc} is a hybrid functional, and exact exchange is not supported in plane waves. "
            "`xc` must be 'LDA', 'PBE' or a function of the density."
        )
    if name not in XC_FUNCTIONALS:
        raise ValueError(f"`xc` must be 'LDA', 'PBE' or a function of the density; got {xc!r}.")
    return XC_FUNCTIONALS[name]


def _local_exchange(density: Density) -> Field:
    return _EXCHANGE * density.rho * density.cube_root


def _pbe_exchange(density: Density) -> Field:
    s2 = density.relative_square(density.chain_slopes) / (2 * _FERMI * density.cube_root) ** 2
    mu = _PBE_BETA * math.pi**2 / 3
    return _local_exchange(density) * (1 + _PBE_KAPPA - _PBE_KAPPA / (1 + mu * s2 / _PBE_KAPPA))


def _spin_roots(density: Density) -> list[Field]:
    """(1 + ζ)^(1/3) and (1 - ζ)^(1/3)."""
    return [channel.cube_root / density.cube_root for channel in density.channels]


def _spin_interpolation(density: Density) -> Field:
    up, down = _spin_roots(density)
    return (up**4 + down**4 - 2) / (2 ** (4 / 3) - 2)


def _perdew_wang(density: Density) -> Field:
    root = _RADIUS**0.5 / density.sixth_root

    def fit(a: float, a1: float, b1: float, b2: float, b3: float, b4: float) -> Field:
        series = root * (b1 + root * (b2 + root * (b3 + root * b4)))
        return -2 * a * (1 + a1 * root**2) * jnp.log1p(1 / (2 * a * series))

    energy = fit(*_PW_UNPOLARISED)
    if not density.polarised:
        return energy
    up, down = _spin_roots(density)
    zeta4 = ((up**3 - down**3) / 2) ** 4
    curvature = 8 / (9 * (2 ** (4 / 3) - 2))
    stiffness = -fit(*_PW_STIFFNESS) / curvature
    polarised = fit(*_PW_POLARISED) - energy
    return energy + _spin_interpolation(density) * (stiffness * (1 - zeta4) + polarised * zeta4)
