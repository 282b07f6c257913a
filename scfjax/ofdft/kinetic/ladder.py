"""Convolution with a kernel w(q/ξ) whose scale ξ varies from point to point.

The field is convolved on a geometric ladder of ξ, and the rungs are joined by a cubic spline in
ln ξ. The ladder does not move with the density, so the result has two continuous derivatives.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.scalars import Scalar
from ...planewave import Density, System, splines
from ...planewave.grid import Field, Grid, Kernel, scale
from ...planewave.lindhard import fermi_wavevector
from . import kernel_equation

_SPAN = math.log(48)  # from the bottom of the ladder to its top: five decades of density


class Ladder(eqx.Module):
    bottom: Scalar  # ln ξ
    kernels: Float[Array, "rungs nx ny mz"]

    @classmethod
    def of(cls, table: Float[Array, " nodes"], system: System, rungs: int) -> "Ladder":
        """`table` holds w on the nodes of `kernel_equation`."""
        # The top is at 64 times the density of a metal, whatever the share of vacuum.
        bottom = jnp.log(8 * fermi_wavevector(system.mean_density + 0.02)) - _SPAN
        log_xi = bottom + _rung_spacing(rungs) * jnp.arange(-1, rungs - 1, dtype=system.dtype)
        q = system.grid.q
        w = kernel_equation.look_up(
            table, kernel_equation.log_wavevector(q) - log_xi[:, None, None, None]
        )
        return cls(bottom, jnp.where(q > 0, splines.coefficients(w), 0))

    def convolve(self, grid: Grid, log_xi: Field, field: Field) -> Field:
        """[w(q/ξ(r)) * field](r). Each rung takes one FFT, and one more for the derivative."""
        rungs, spectrum = len(self.kernels), grid.fft(field)
        height = _soft_clip((log_xi - self.bottom) / _rung_spacing(rungs), rungs - 3) + 1

        def add(total: Field, rung: tuple[Scalar, Kernel]) -> tuple[Field, None]:
            index, kernel = rung
            return total + weighted(height - index, grid.ifft(scale(kernel, spectrum))), None

        weighted = jax.checkpoint(lambda x, field: splines.cubic_basis(x) * field)  # pyright: ignore[reportPrivateImportUsage]
        indices = jnp.arange(rungs, dtype=height.dtype)
        return jax.lax.scan(add, jnp.zeros_like(height), (indices, self.kernels))[0]


def log_fermi_diameter(density: Density) -> Field:
    """ln 2k_F(r)."""
    return math.log(2 * fermi_wavevector(1.0)) + density.log / 3


def _rung_spacing(rungs: int) -> float:
    return _SPAN / (rungs - 3)


def _soft_clip(x: Field, top: int) -> Field:
    """x, bent smoothly into [0, top] within one unit of each end."""

    def ramp(x: Field) -> Field:
        t = jnp.clip((x + 1) / 2, 0, 1)
        return jnp.where(x > 1, x, t**3 * (2 - t))

    return ramp(x) - ramp(x - top)
