"""XWM: the line integral of a kernel that is expanded to first order about a density ρ*.

T = T_TF + T_vW + C ∫ ρ^a [(G/2a² - G1/a²) * ρ^a + G1/(a(a + 1)) * ρ^(a+1)/ρ*]

with a = κ + 5/6, C = (10/9) c_TF/ρ*^(2κ), η = q/2k_F(ρ*) and G1 = -ηG′(η)/6.
"""

import jax
from jaxtyping import Array

from ...core.checks import require_range
from ...core.scalars import Real, Scalar, number
from ...planewave import Density, System
from ...planewave.grid import Kernel
from ...planewave.lindhard import THOMAS_FERMI, fermi_wavevector, lindhard_remainder
from .base import AbstractReferenced, faded_power, thomas_fermi


class XWM(AbstractReferenced):
    """Xu, Wang and Ma (2019), for metals: near WGC99's accuracy at half the cost, and steadier.

    Attributes:
        kappa: κ, the shift of the exponents.
        reference_density: ρ*, as for `WT`.
    """

    kappa: Real = number(0.0)
    reference_density: Real | None = number(None)

    def __check_init__(self) -> None:
        require_range("kappa", self.kappa, -1 / 3, 1)

    def kernels(self, system: System) -> dict[tuple[int, int], Kernel]:
        rho, a = self.reference_in(system), self.kappa + 5 / 6
        eta: Array = system.grid.q / (2 * fermi_wavevector(rho))
        g, g1 = jax.jvp(lindhard_remainder, (eta,), (-eta / 6,))
        size = 10 / 9 * THOMAS_FERMI / rho ** (2 * self.kappa)
        return {(0, 0): size * (g - 2 * g1) / a**2, (0, 1): size * g1 / (a * (a + 1) * rho)}

    def pauli(self, density: Density, kernels: dict[tuple[int, int], Kernel]) -> Scalar:
        power = faded_power(density, self.kappa + 5 / 6)
        mixed = density.grid.quadratic_form(kernels, power, power * density.rho)
        return thomas_fermi(density) + mixed

    def workspace(self) -> float:
        return 8
