"""Wang-Teter in exponential form: T = T_vW + T_TF exp(T_nl/T_TF).

The Pauli energy is then positive, so the density cannot collapse.
"""

import jax.numpy as jnp

from ...core.checks import require_range
from ...core.scalars import Real, Scalar, number
from ...planewave import Density, System
from ...planewave.grid import Kernel
from .base import AbstractKinetic, reference_of, thomas_fermi
from .wang_teter import nonlocal_energy, wang_teter_kernel


class StabilisedWT(AbstractKinetic):
    """Witt, Shires, Tan, Jankowski and Pickard (2021), for liquids and for structure searches.

    Attributes:
        alpha: The exponent of both densities.
        reference_density: As for `WT`.
    """

    alpha: Real = number(5 / 6)
    reference_density: Real | None = number(None)

    def __check_init__(self) -> None:
        require_range("alpha", self.alpha)
        require_range("reference_density", self.reference_density)

    def kernels(self, system: System) -> Kernel:
        rho = reference_of(self.reference_density, system)
        return wang_teter_kernel(system.grid.q, rho, self.alpha, self.alpha)

    def pauli(self, density: Density, kernels: Kernel) -> Scalar:
        local = thomas_fermi(density)
        return local * jnp.exp(nonlocal_energy(density, kernels, self.alpha) / local)
