"""The Wang-Teter family: a nonlocal term with a kernel that does not depend on the density.

T = T_TF + T_vW + c_TF ∫ ρ^α (w * ρ^β),   w = 5 G(q/2k_F) / (9αβ ρ0^(α+β-5/3))
"""

from typing import ClassVar

import jax.numpy as jnp

from ...core.checks import require_range
from ...core.scalars import Real, Scalar, number
from ...planewave import Density, System
from ...planewave.grid import Kernel
from ...planewave.lindhard import THOMAS_FERMI, fermi_wavevector, lindhard_remainder
from .base import AbstractReferenced, faded_power, thomas_fermi


def _kernel(system: System, rho: Real, alpha: Real, beta: Real) -> Kernel:
    """c_TF w."""
    remainder = lindhard_remainder(system.grid.q / (2 * fermi_wavevector(rho)))
    return 5 * THOMAS_FERMI / (9 * alpha * beta * rho ** (alpha + beta - 5 / 3)) * remainder


def nonlocal_energy(density: Density, kernel: Kernel, exponent: Real) -> Scalar:
    """∫ ρ^α (kernel * ρ^α), for the functionals that fade in vacuum."""
    return 2 * density.grid.quadratic_form({(0, 0): kernel}, faded_power(density, exponent))


class WT(AbstractReferenced):
    """Wang and Teter (1992).

    Attributes:
        alpha: The first exponent.
        beta: The second exponent. With None it is `alpha`, which saves two FFTs.
        reference_density: ρ0 in electrons/bohr³. With None, the cell's mean density. For a
            cell with vacuum, give the mean density of the bulk.
    """

    alpha: Real = number(5 / 6)
    beta: Real | None = number(None)
    reference_density: Real | None = number(None)

    def __check_init__(self) -> None:
        require_range("alpha", self.alpha)
        require_range("beta", self.beta)

    def kernels(self, system: System) -> Kernel:
        beta = self.alpha if self.beta is None else self.beta
        return _kernel(system, self.reference_in(system), self.alpha, beta)

    def pauli(self, density: Density, kernels: Kernel) -> Scalar:
        form, first = density.grid.quadratic_form, density.power(self.alpha)
        if self.beta is None:
            return thomas_fermi(density) + 2 * form({(0, 0): kernels}, first)
        return thomas_fermi(density) + form({(0, 1): kernels}, first, density.power(self.beta))


class StabilisedWT(AbstractReferenced):
    """Witt, Shires, Tan, Jankowski and Pickard (2021), for liquids and for structure searches.

    T = T_vW + T_TF exp(T_nl/T_TF), with Wang and Teter's nonlocal term T_nl. The Pauli energy is
    then positive, so the density cannot collapse.

    Attributes:
        alpha: The exponent of both densities.
        reference_density: As for `WT`.
    """

    alpha: Real = number(5 / 6)
    reference_density: Real | None = number(None)

    def __check_init__(self) -> None:
        require_range("alpha", self.alpha)

    def kernels(self, system: System) -> Kernel:
        return _kernel(system, self.reference_in(system), self.alpha, self.alpha)

    def pauli(self, density: Density, kernels: Kernel) -> Scalar:
        local = thomas_fermi(density)
        return local * jnp.exp(nonlocal_energy(density, kernels, self.alpha) / local)


class _AbstractFixedExponent(AbstractReferenced):
    reference_density: Real | None = number(None)
    exponent: ClassVar[float]

    def kernels(self, system: System) -> Kernel:
        return _kernel(system, self.reference_in(system), self.exponent, self.exponent)

    def pauli(self, density: Density, kernels: Kernel) -> Scalar:
        return thomas_fermi(density) + nonlocal_energy(density, kernels, self.exponent)


class SmargiassiMadden(_AbstractFixedExponent):
    """Smargiassi and Madden (1994): `WT` with α = β = 1/2, and its `reference_density`."""

    exponent: ClassVar[float] = 0.5


class Perrot(_AbstractFixedExponent):
    """Perrot (1994): `WT` with α = β = 1, and its `reference_density`."""

    exponent: ClassVar[float] = 1.0
