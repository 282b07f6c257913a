"""Two members of the Wang-Teter family that have names of their own."""

from typing import ClassVar

from ...core.checks import require_range
from ...core.scalars import Real, Scalar, number
from ...planewave import Density, System
from ...planewave.grid import Kernel
from .base import AbstractKinetic, reference_of, thomas_fermi
from .wang_teter import nonlocal_energy, wang_teter_kernel


class _AbstractFixedExponent(AbstractKinetic):
    reference_density: Real | None = number(None)
    exponent: ClassVar[float]

    def __check_init__(self) -> None:
        require_range("reference_density", self.reference_density)

    def kernels(self, system: System) -> Kernel:
        rho = reference_of(self.reference_density, system)
        return wang_teter_kernel(system.grid.q, rho, self.exponent, self.exponent)

    def pauli(self, density: Density, kernels: Kernel) -> Scalar:
        return thomas_fermi(density) + nonlocal_energy(density, kernels, self.exponent)


class SmargiassiMadden(_AbstractFixedExponent):
    """Smargiassi and Madden (1994): `WT` with α = β = 1/2, and its `reference_density`."""

    exponent: ClassVar[float] = 0.5


class Perrot(_AbstractFixedExponent):
    """Perrot (1994): `WT` with α = β = 1, and its `reference_density`."""

    exponent: ClassVar[float] = 1.0
