"""The kernels of WT and MGP, taken at the local density (Mi and Pavanello, 2019).

T = T_TF + T_vW + c_TF ∫ ρ^(5/6) [w(q/2k_F(r)) * ρ^(5/6)](r)
"""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...core.checks import require_count
from ...core.scalars import Scalar
from ...planewave import Density, System
from ...planewave.lindhard import THOMAS_FERMI, lindhard_remainder
from . import kernel_equation
from .base import AbstractKinetic, faded_power, thomas_fermi
from .ladder import Ladder, log_fermi_diameter
from .mi_genova_pavanello import line_integral


class _AbstractLocalKernel(AbstractKinetic):
    rungs: int = eqx.field(default=48, static=True)

    def __check_init__(self) -> None:
        require_count("rungs", self.rungs, 8)

    @abc.abstractmethod
    def table(self) -> Float[np.ndarray, " nodes"]:
        """w on the nodes of `kernel_equation`."""

    def kernels(self, system: System) -> Ladder:
        return Ladder.of(jnp.asarray(self.table(), system.dtype), system, self.rungs)

    def pauli(self, density: Density, kernels: Ladder) -> Scalar:
        grid, power = density.grid, faded_power(density, 5 / 6)
        mixed = kernels.convolve(grid, log_fermi_diameter(density), power)
        return thomas_fermi(density) + THOMAS_FERMI * grid.inner(power, mixed)

    def workspace(self) -> float:
        return 3 * self.rungs + 8


class LWT(_AbstractLocalKernel):
    """Wang and Teter's kernel at the local density, for clusters. `rungs` is as for `HC`."""

    rungs: int = eqx.field(default=96, static=True)  # G is steep at η = 1

    def table(self) -> Float[np.ndarray, " nodes"]:
        return 4 / 5 * lindhard_remainder(np.exp(kernel_equation.LOG_ETA))


class LMGP(_AbstractLocalKernel):
    """MGP's kernel at the local density, with no kinetic electron. `rungs` is as for `HC`."""

    def table(self) -> Float[np.ndarray, " nodes"]:
        return line_integral()
