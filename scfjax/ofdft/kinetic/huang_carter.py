"""Huang and Carter's functional, whose kernel follows the local density and its gradient.

T = T_TF + T_vW + 24π² c_TF ∫ ρ^(8/3-β) ξ⁻³ [w(q/ξ(r)) * ρ^β](r)

with ξ = 2k_F(r) (1 + λ|∇ρ|²/ρ^(8/3)) and -βηw′ + (5 - 3β)β w = (5/3) G(η).

ρ^β is convolved on a geometric ladder of ξ, and the rungs are joined by a cubic spline in ln ξ.
The ladder does not move with the density, so the energy has two continuous derivatives.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.checks import require_count, require_range
from ...core.scalars import Real, Scalar, number
from ...planewave import Density, System, splines
from ...planewave.grid import Field, Grid, Kernel, scale
from ...planewave.lindhard import THOMAS_FERMI, fermi_wavevector
from . import kernel_equation
from .base import AbstractKinetic, thomas_fermi

_SPAN = math.log(48)  # from the bottom of the ladder to its top: five decades of density


class HC(AbstractKinetic):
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
        require_range("beta", self.beta, 0, 5 / 3)
        require_count("rungs", self.rungs, 8)

    @property
    def _spacing(self) -> float:
        return _SPAN / (self.rungs - 3)

    def kernels(self, system: System) -> tuple[Scalar, Float[Array, "rungs nx ny mz"]]:
        beta, dtype = self.beta, system.dtype
        (table,) = kernel_equation.solve(
            jnp.array([[5 - 3 * beta]], dtype),
            jnp.array([-5 / (3 * beta)], dtype),
            jnp.array([-8 / (3 * beta * (5 - 3 * beta))], dtype),
        )
        # The top is at 64 times the density of a metal, whatever the share of vacuum.
        bottom = jnp.log(8 * fermi_wavevector(system.mean_density + 0.02)) - _SPAN
        log_xi = bottom + self._spacing * jnp.arange(-1, self.rungs - 1, dtype=dtype)
        q = system.grid.q
        w = kernel_equation.look_up(table, kernel_equation.log_of(q) - log_xi[:, None, None, None])
        return bottom, jnp.where(q > 0, splines.coefficients(w), 0)

    def pauli(self, density: Density, kernels: tuple[Scalar, Kernel]) -> Scalar:
        bottom, ladder = kernels
        grid = density.grid
        slope = density.relative_square(density.gradient)
        stretch = 1 + self.lam * slope / density.cube_root**2
        log_xi = jnp.log(2 * fermi_wavevector(1.0) * stretch) + density.log / 3
        height = _soft_clip((log_xi - bottom) / self._spacing, self.rungs - 3) + 1
        spectrum = grid.fft(density.power(self.beta))
        mixed = _interpolated_convolution(grid, ladder, spectrum, height)
        # 24π² ξ⁻³ = 1/(ρ stretch³).
        weight = density.power(5 / 3 - self.beta) * (1 / stretch) ** 3
        return thomas_fermi(density) + THOMAS_FERMI * grid.integrate(weight * mixed)

    def workspace(self) -> float:
        return 3 * self.rungs + 12


def _interpolated_convolution(grid: Grid, ladder: Kernel, spectrum: Array, height: Field) -> Field:
    def add(total: Field, rung: tuple[Scalar, Kernel]) -> tuple[Field, None]:
        index, kernel = rung
        return total + weighted(height - index, grid.ifft(scale(kernel, spectrum))), None

    weighted = jax.checkpoint(lambda x, field: splines.cubic_basis(x) * field)  # pyright: ignore[reportPrivateImportUsage]
    indices = jnp.arange(ladder.shape[0], dtype=height.dtype)
    return jax.lax.scan(add, jnp.zeros_like(height), (indices, ladder))[0]


def _soft_clip(x: Field, top: int) -> Field:
    """x, bent smoothly into [0, top] within one unit of each end."""

    def ramp(x: Field) -> Field:
        t = jnp.clip((x + 1) / 2, 0, 1)
        return jnp.where(x > 1, x, t**3 * (2 - t))

    return ramp(x) - ramp(x - top)
