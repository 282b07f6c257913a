"""WGC99: a density-dependent kernel, expanded to second order about a reference density ρ*.

T = T_TF + T_vW + c_TF ∫∫ ρ^β(r) ρ^α(r′) [K0 + K1 (θ + θ′) + K2 (θ² + θ′²)/2 + K3 θθ′]

with θ = ρ/ρ* - 1, η = q/2k_F(ρ*), and η²w″ + (γ - 9)ηw′ + 36αβ w = 20 G(η):
K0 = w,  K1 = -ηw′/6,  K2 = (η²w″ + (7 - γ)ηw′)/36,  K3 = (η²w″ + (1 + γ)ηw′)/36.
"""

import equinox as eqx
import jax.numpy as jnp

from ...core.checks import require_range
from ...core.scalars import Real, Scalar, number
from ...planewave import Density, System
from ...planewave.grid import Kernel
from ...planewave.lindhard import THOMAS_FERMI, fermi_wavevector, lindhard_remainder
from . import kernel_equation
from .base import AbstractReferenced, thomas_fermi, vacuum_damping


class WGC99(AbstractReferenced):
    """Wang, Govind and Carter (1999), the usual choice for main-group metals.

    Attributes:
        alpha: The larger exponent. The other is β = 5/3 - α.
        gamma: The exponent in the two-point mean of the Fermi wavevector.
        reference_density: ρ* in electrons/bohr³. With None, the cell's mean density. For a
            cell with vacuum, give the mean density of the bulk.
        vacuum_damping: Switch the nonlocal term off below ρ = 1e-6, where its potential
            diverges (Shin and others, 2009). Use it for any cell with vacuum.
    """

    alpha: Real = number((5 + 5**0.5) / 6)
    gamma: Real = number(2.7)
    reference_density: Real | None = number(None)
    vacuum_damping: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        require_range("alpha", self.alpha, 5 / 6 - 1e-9, 5 / 3)
        require_range("gamma", self.gamma, 0, 10)

    def kernels(self, system: System) -> tuple[Real, tuple[Kernel, ...]]:
        rho = self.reference_in(system)
        gamma, stiffness = self.gamma, 36 * self.alpha * (5 / 3 - self.alpha)
        dtype = system.dtype
        tables = kernel_equation.solve(
            jnp.array([[0, 1], [-stiffness, 10 - gamma]], dtype),
            jnp.array([0, 20], dtype),
            jnp.array([-32 / stiffness, 0], dtype),
        )
        eta = system.grid.q / (2 * fermi_wavevector(rho))
        log_eta = kernel_equation.log_wavevector(eta)
        w, first = (jnp.where(eta > 0, kernel_equation.look_up(t, log_eta), 0) for t in tables)
        second = 20 * lindhard_remainder(eta) - (gamma - 9) * first - stiffness * w
        expansion = (
            w,
            -first / 6,
            (second + (7 - gamma) * first) / 72,
            (second + (1 + gamma) * first) / 36,
        )
        return rho, tuple(THOMAS_FERMI * kernel for kernel in expansion)

    def pauli(self, density: Density, kernels: tuple[Real, tuple[Kernel, ...]]) -> Scalar:
        rho, (k0, k1, half_k2, k3) = kernels
        theta = density.rho * (1 / rho) - 1
        a, b = density.power(self.alpha), density.power(5 / 3 - self.alpha)
        if self.vacuum_damping:
            b = b * vacuum_damping(density.rho)
        fields = (a, a * theta, a * theta**2, b, b * theta, b * theta**2)
        pairs = {(0, 3): k0, (0, 4): k1, (1, 3): k1, (0, 5): half_k2, (2, 3): half_k2, (1, 4): k3}
        return thomas_fermi(density) + density.grid.quadratic_form(pairs, *fields)

    def workspace(self) -> float:
        return 18
