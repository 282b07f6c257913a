"""Semilocal functionals, from an enhancement factor for the Pauli energy.

T = T_vW + c_TF ∫ ρ^(5/3) F(s², q),   s = |∇ρ|/(2k_F ρ),   q = ∇²ρ/(4k_F² ρ)

A factor for the whole kinetic energy is this one plus 5s²/3.
"""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...core.algebra import Closure, epsilon, tree
from ...core.checks import require_shape
from ...core.scalars import Real, Scalar
from ...planewave import Density
from ...planewave.grid import Field
from ...planewave.lindhard import THOMAS_FERMI, fermi_wavevector
from .base import VACUUM, AbstractKinetic

_DIAMETER_SQUARED = (2 * fermi_wavevector(1.0)) ** 2  # (2k_F)² / ρ^(2/3)
# On the three terms of the response. In a solid s is not small, so the gradient keeps nearly all of
# von Weizsäcker's stiffness, whatever the slope of F at zero.
_RESPONSE_BOUNDS = (0.3, 2.5, 0), (math.inf, 10, math.inf)


def reduced_gradient_squared(density: Density) -> Field:
    return density.relative_slope_squared / (_DIAMETER_SQUARED * density.cube_root**2)


def reduced_laplacian(density: Density) -> Field:
    """With floors under ρ, so that in vacuum ρ^(5/3) q² is a plain quadratic form in φ."""
    weight = jnp.exp(-5 / 6 * (density.log + jnp.log(density.positive + VACUUM)))
    return density.laplacian(VACUUM) * weight / _DIAMETER_SQUARED


class AbstractEnhancement(AbstractKinetic):
    """The form above. A subclass gives F."""

    @property
    def uses_laplacian(self) -> bool:
        return False

    @abc.abstractmethod
    def factor(self, s2: Array, q: Array) -> Array:
        """F at each point. q is zero unless the functional `uses_laplacian`."""

    def pauli(self, density: Density, kernels: None) -> Scalar:
        s2 = reduced_gradient_squared(density)
        q = reduced_laplacian(density) if self.uses_laplacian else jnp.zeros_like(s2)
        factor = self.factor(s2, q)
        return THOMAS_FERMI * density.grid.inner(density.rho, density.cube_root**2 * factor)

    def response(self, q: Array, density: Real) -> Array:
        """(π²/k_F) [F + (3 + 9/5 ∂F/∂s²) η² + (9/10 ∂²F/∂q²) η⁴], for the wavevector `q`."""
        zero, k_fermi = jnp.zeros((), q.dtype), fermi_wavevector(density)
        value, slope = jax.value_and_grad(self.factor)(zero, zero)
        curvature = jax.hessian(self.factor, 1)(zero, zero)
        found = jnp.nan_to_num(jnp.array([value, 3 + 9 / 5 * slope, 9 / 10 * curvature]), posinf=0)
        least, most = jnp.array(_RESPONSE_BOUNDS, q.dtype)
        a, b, c = jnp.clip(found, least, most)
        eta2 = (q / (2 * k_fermi)) ** 2
        return math.pi**2 / k_fermi * (a + eta2 * (b + eta2 * c))

    def workspace(self) -> float:
        return 20


class Enhancement(AbstractEnhancement):
    """Your own factor F for the Pauli energy: T = T_vW + c_TF ∫ ρ^(5/3) F.

    Attributes:
        function: F(s²), from one number to one number, with s = |∇ρ|/(2k_F ρ). It can be a module,
            such as a small network, whose arrays `grad` then reaches. In vacuum s² is huge.
        laplacian: Call it as F(s², q), with q = ∇²ρ/(4k_F² ρ).
    """

    function: Callable[..., Scalar]
    laplacian: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        if not callable(self.function) or isinstance(self.function, type):
            raise TypeError(f"`function` must be a function of s², got {self.function!r}.")

    @property
    def uses_laplacian(self) -> bool:
        return self.laplacian

    def factor(self, s2: Array, q: Array) -> Array:
        def at_a_point(s2: Scalar, q: Scalar) -> Scalar:
            value = self.function(s2, q) if self.laplacian else self.function(s2)
            require_shape("The enhancement factor", value, ())
            return jnp.asarray(value, s2.dtype)

        # A factor that is written in s would have no slope at s² = 0.
        return jnp.vectorize(at_a_point)(s2 + epsilon(s2) ** 2, q)

    def with_closure_as_leaves(self, dtype: Any) -> "Enhancement":
        """So that an implicit derivative reaches the traced values that `function` closes over."""
        point = [jnp.zeros((), dtype)] * (1 + self.laplacian)
        function = Closure(lambda *x: jnp.asarray(self.function(*x)), *point)
        return tree.replace(self, function=function)

    def workspace(self) -> float:
        """A network keeps about two arrays for each of its units."""
        arrays = jax.tree.leaves(eqx.filter(self.function, eqx.is_array))
        return 20 + 2 * sum(len(array) for array in arrays if array.ndim == 2)
