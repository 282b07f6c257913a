"""The Wang-Teter family: a nonlocal term with a kernel that does not depend on the density.

T = T_TF + T_vW + c_TF ∫ ρ^α (w * ρ^β),   w = 5 G(q/2k_F) / (9αβ ρ0^(α+β-5/3))
"""

from ...core.checks import require_range
from ...core.scalars import Real, Scalar, number
from ...planewave import Density, System
from ...planewave.grid import Kernel
from ...planewave.lindhard import THOMAS_FERMI, fermi_wavevector, lindhard_remainder
from .base import AbstractKinetic, faded_power, reference_of, thomas_fermi


def wang_teter_kernel(q: Kernel, rho: Real, alpha: Real, beta: Real) -> Kernel:
    """c_TF w."""
    remainder = lindhard_remainder(q / (2 * fermi_wavevector(rho)))
    return 5 * THOMAS_FERMI / (9 * alpha * beta * rho ** (alpha + beta - 5 / 3)) * remainder


def nonlocal_energy(density: Density, kernel: Kernel, exponent: Real) -> Scalar:
    """∫ ρ^α (kernel * ρ^α), for the functionals that fade in vacuum."""
    return 2 * density.grid.quadratic_form({(0, 0): kernel}, faded_power(density, exponent))


class WT(AbstractKinetic):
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
        for name in ("alpha", "beta", "reference_density"):
            require_range(name, getattr(self, name))

    def kernels(self, system: System) -> Kernel:
        rho = reference_of(self.reference_density, system)
        beta = self.alpha if self.beta is None else self.beta
        return wang_teter_kernel(system.grid.q, rho, self.alpha, beta)

    def pauli(self, density: Density, kernels: Kernel) -> Scalar:
        form, first = density.grid.quadratic_form, density.power(self.alpha)
        if self.beta is None:
            return thomas_fermi(density) + 2 * form({(0, 0): kernels}, first)
        return thomas_fermi(density) + form({(0, 1): kernels}, first, density.power(self.beta))
