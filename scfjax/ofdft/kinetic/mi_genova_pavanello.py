"""MGP: Wang and Teter's form, with the kernel averaged along the densities tρ0 from t = 0 to 1.

T = T_TF + T_vW + ∫ ρ^(5/6) [(c_TF w + w_e) * ρ^(5/6)],   w(η) = (2/3) ∫ t^(-1/6) G(η t^(-1/3)) dt

The "kinetic electron" w_e = 4πa erf(q²)² exp(-bq²)/q² mimics the response of a semiconductor.
"""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf
from jaxtyping import Float

from ...core.checks import require_range
from ...core.scalars import Real, Scalar, number
from ...planewave import Density, System
from ...planewave.grid import Kernel
from ...planewave.lindhard import THOMAS_FERMI, fermi_wavevector, lindhard_remainder
from . import kernel_equation
from .base import AbstractReferenced, thomas_fermi
from .wang_teter import nonlocal_energy

# The published results take the integral as a sum of this many points. It is 0.14% short, which
# moves energies by several meV/atom, so it is part of the functional.
_POINTS = 1000


@functools.cache
def line_integral() -> Float[np.ndarray, " nodes"]:
    """w on the nodes of `kernel_equation`."""
    x = kernel_equation.LOG_ETA
    g, path = lindhard_remainder(np.exp(x)), np.arange(1, _POINTS + 1) / _POINTS
    return 2 / 3 * np.mean([t ** (-1 / 6) * np.interp(x - np.log(t) / 3, x, g) for t in path], 0)


class MGP(AbstractReferenced):
    """Mi, Genova and Pavanello (2018), for metals and, with fitted a and b, semiconductors.

    Attributes:
        a: The strength of the kinetic electron. With None it is 0.2/N^(2/3) for N electrons, as
            in DFTpy, so the energy per atom then depends on the size of the cell.
        b: Its range. With None it is `a`.
        reference_density: As for `WT`.
        revised: w_e as in DFTpy. The paper has (3/5) erf(q)² in place of erf(q²)².
    """

    a: Real | None = number(None)
    b: Real | None = number(None)
    reference_density: Real | None = number(None)
    revised: bool = eqx.field(default=True, static=True)

    def __check_init__(self) -> None:
        require_range("a", self.a, closed=True)
        require_range("b", self.b, closed=True)

    def kernels(self, system: System) -> Kernel:
        grid, rho = system.grid, self.reference_in(system)
        log_eta = kernel_equation.log_wavevector(grid.q / (2 * fermi_wavevector(rho)))
        w = kernel_equation.look_up(jnp.asarray(line_integral(), system.dtype), log_eta)
        a = 0.2 / system.num_electrons ** (2 / 3) if self.a is None else self.a
        onset = erf(grid.q_squared) ** 2 if self.revised else 0.6 * erf(grid.q) ** 2
        decay = jnp.exp(-(a if self.b is None else self.b) * grid.q_squared)
        return THOMAS_FERMI * jnp.where(grid.q > 0, w, 0) + a * onset * decay * grid.coulomb

    def pauli(self, density: Density, kernels: Kernel) -> Scalar:
        return thomas_fermi(density) + nonlocal_energy(density, kernels, 5 / 6)
