"""Thomas-Fermi, von Weizsäcker, and their weighted sum."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from ...core.checks import require_range
from ...core.scalars import Real, Scalar, number
from ...planewave import Density
from ...planewave.grid import Kernel
from ...planewave.lindhard import fermi_wavevector
from .base import AbstractKinetic, thomas_fermi, von_weizsacker


def _response(q: Array, density: Real, tf_weight: Real, vw_weight: Real) -> Array:
    return tf_weight * math.pi**2 / fermi_wavevector(density) + vw_weight * q * q / (4 * density)


class TF(AbstractKinetic):
    """Thomas and Fermi's functional alone: T = c_TF ∫ ρ^(5/3), c_TF = 0.3 (3π²)^(2/3)."""

    def bosonic(self, density: Density, q_squared: Kernel) -> Scalar:
        return jnp.zeros((), density.rho.dtype)

    def pauli(self, density: Density, kernels: None) -> Scalar:
        return thomas_fermi(density)

    def response(self, q: Array, density: Real) -> Array:
        return _response(q, density, 1.0, 0.0)


class VW(AbstractKinetic):
    """Von Weizsäcker's functional alone: T = -½ ∫ φ∇²φ. It is exact for a single orbital."""

    def pauli(self, density: Density, kernels: None) -> Scalar:
        return jnp.zeros((), density.rho.dtype)

    def response(self, q: Array, density: Real) -> Array:
        # The ground state is far from uniform, so q = 0 is not as soft as in the gas.
        return _response(q, density, 0.3, 1.0)


class TFvW(AbstractKinetic):
    """T = `tf_weight` T_TF + `vw_weight` T_vW."""

    tf_weight: Real = number(1.0)
    vw_weight: Real = number(1.0)

    def __check_init__(self) -> None:
        require_range("tf_weight", self.tf_weight, closed=True)
        require_range("vw_weight", self.vw_weight, closed=True)

    def bosonic(self, density: Density, q_squared: Kernel) -> Scalar:
        return self.vw_weight * von_weizsacker(density, q_squared, self.vw_form)

    def pauli(self, density: Density, kernels: None) -> Scalar:
        return self.tf_weight * thomas_fermi(density)

    def response(self, q: Array, density: Real) -> Array:
        return _response(q, density, jnp.maximum(self.tf_weight, 0.3), self.vw_weight)
