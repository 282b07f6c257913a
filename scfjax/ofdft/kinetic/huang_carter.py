"""Huang and Carter's functional, whose kernel follows the local density and its gradient.

T = T_TF + T_vW + 24π² c_TF ∫ ρ^(8/3-β) ξ⁻³ [w(q/ξ(r)) * ρ^β](r)

with ξ = 2k_F(r) F(r) and -βηw′ + (5 - 3β)β w = (5/3) G(η). They take F = 1 + λ|∇ρ|²/ρ^(8/3).
"""

import abc

import equinox as eqx
import jax.numpy as jnp

from ...core.checks import require_count, require_range
from ...core.scalars import Real, Scalar, number
from ...planewave import Density, System
from ...planewave.grid import Field
from ...planewave.lindhard import THOMAS_FERMI
from . import kernel_equation
from .base import AbstractKinetic, faded_power, thomas_fermi
from .enhancement import reduced_gradient_squared
from .ladder import Ladder, log_fermi_diameter


class AbstractHuangCarter(AbstractKinetic):
    """The form above. A subclass gives F."""

    beta: eqx.AbstractVar[Real]
    rungs: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        require_range("beta", self.beta, 0, 5 / 3)
        require_count("rungs", self.rungs, 8)

    @abc.abstractmethod
    def stretch(self, density: Density) -> Field:
        """F = ξ/2k_F."""

    def density_power(self, density: Density) -> Field:
        return density.power(self.beta)

    def kernels(self, system: System) -> Ladder:
        beta, dtype = self.beta, system.dtype
        (table,) = kernel_equation.solve(
            jnp.array([[5 - 3 * beta]], dtype),
            jnp.array([-5 / (3 * beta)], dtype),
            jnp.array([-8 / (3 * beta * (5 - 3 * beta))], dtype),
        )
        return Ladder.of(table, system, self.rungs)

    def pauli(self, density: Density, kernels: Ladder) -> Scalar:
        grid, stretch = density.grid, self.stretch(density)
        log_xi = log_fermi_diameter(density) + jnp.log(stretch)
        mixed = kernels.convolve(grid, log_xi, self.density_power(density))
        # 24π² ξ⁻³ = 1/(ρ F³).
        weight = density.power(5 / 3 - self.beta) * (1 / stretch) ** 3
        return thomas_fermi(density) + THOMAS_FERMI * grid.integrate(weight * mixed)

    def workspace(self) -> float:
        return 3 * self.rungs + 12


class HC(AbstractHuangCarter):
    """Huang and Carter (2010), for semiconductors. The defaults are their mean values for those.

    For aluminium they take `lam=0.0, beta=0.51`.

    Attributes:
        lam: λ, the weight of the gradient in the kernel's length scale.
        beta: The exponent of the convolved density.
        rungs: Values of ξ on the ladder. Each costs two FFTs an evaluation.
    """

    lam: Real = number(0.01177)
    beta: Real = number(0.7143)
    rungs: int = eqx.field(default=48, static=True)

    def __check_init__(self) -> None:
        require_range("lam", self.lam, closed=True)

    def stretch(self, density: Density) -> Field:
        slopes = density.grid.slopes(density.rho)
        return 1 + self.lam * density.relative_square(slopes) / density.cube_root**2


class RevHC(AbstractHuangCarter):
    """Shao, Mi and Pavanello (2021), for semiconductors, metals and their surfaces.

    Its F is bounded: F = 1 + a s²/(1 + b s²), with the reduced gradient s.

    Attributes:
        a: The first slope of F.
        b: F levels off at 1 + a/b.
        beta: The exponent of the convolved density.
        rungs: Values of ξ on the ladder. Each costs two FFTs an evaluation.
    """

    a: Real = number(0.45)
    b: Real = number(0.1)
    beta: Real = number(2 / 3)
    rungs: int = eqx.field(default=48, static=True)

    def __check_init__(self) -> None:
        require_range("a", self.a, closed=True)
        require_range("b", self.b)

    def stretch(self, density: Density) -> Field:
        s2 = reduced_gradient_squared(density)
        return 1 + self.a / self.b * (1 - 1 / (1 + self.b * s2))

    def density_power(self, density: Density) -> Field:
        return faded_power(density, self.beta)
