"""What the kinetic functionals share: T = T_vW + T_Pauli."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...core.checks import require_choice, require_range
from ...core.scalars import Real, Scalar
from ...planewave import Density, System
from ...planewave.grid import Field, Kernel
from ...planewave.lindhard import THOMAS_FERMI, inverse_response
from ..terms import AbstractTerm

VACUUM = 1e-6  # electrons/bohr³; below it, terms that are singular at ρ = 0 fade out


def vacuum_damping(rho: Field) -> Field:
    """(e^x - 1)/(e^x + e) with x = ρ/1e-6 (Shin and others, 2009), safe from overflow."""
    lost = jnp.expm1(-jnp.minimum(rho / VACUUM, 60))
    return -lost / (1 + jnp.e * (1 + lost))


def faded_power(density: Density, exponent: Real) -> Field:
    """ρ^exponent, but for vacuum, where its curvature in φ would be infinite."""
    return density.power(exponent) * vacuum_damping(density.rho)


def thomas_fermi(density: Density) -> Scalar:
    """T_TF = c_TF ∫ ρ^(5/3)."""
    return THOMAS_FERMI * density.grid.inner(density.rho, density.cube_root**2)


def von_weizsacker(density: Density, q_squared: Kernel, form: str = "direct") -> Scalar:
    """T_vW = -½ ∫ φ∇²φ, or with |φ| for φ (Hung, Huang and Carter 2012, Eqs. 2.5 and 2.4)."""
    phi = density.phi if form == "direct" else jnp.abs(density.phi)
    return density.grid.quadratic_form({(0, 0): q_squared}, phi)


class AbstractKinetic(AbstractTerm):
    """A kinetic functional, as von Weizsäcker's energy plus a Pauli energy.

    Subclasses write both for an unpolarised density; spin follows by scaling.

    Attributes:
        vw_form: `"direct"` takes the Laplacian of φ. `"chain-rule"` takes it of |φ|, which has
            a kink wherever φ changes sign in vacuum (Hung, Huang and Carter 2012, Eq. 5.30).
    """

    vw_form: str = eqx.field(default="direct", static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_choice("vw_form", self.vw_form, ("direct", "chain-rule"))

    def kernels(self, system: System) -> Any:
        """Whatever `pauli` needs that does not depend on the density."""
        return None

    @abc.abstractmethod
    def pauli(self, density: Density, kernels: Any) -> Scalar:
        """The kinetic energy beyond von Weizsäcker's."""

    def bosonic(self, density: Density, q_squared: Kernel) -> Scalar:
        return von_weizsacker(density, q_squared, self.vw_form)

    def response(self, q: Array, density: Real) -> Array:
        """δ²T/δρ² of a uniform gas, for the default preconditioner. Lindhard's, by default."""
        return inverse_response(q, density)

    def prepare(self, system: System) -> tuple[Kernel, Any]:
        return system.grid.q_squared, self.kernels(system)

    def parts(self, density: Density, prepared: Any) -> tuple[Scalar, Scalar]:
        """The von Weizsäcker and the Pauli energy."""
        q_squared, kernels = prepared
        first, *others = (
            (self.bosonic(channel, q_squared), self.pauli(channel, kernels))
            for channel in density.channels
        )
        if not others:
            return first
        return (first[0] + others[0][0]) / 2, (first[1] + others[0][1]) / 2

    def energy(self, density: Density, prepared: Any) -> Scalar:
        bosonic, pauli = self.parts(density, prepared)
        return bosonic + pauli


class AbstractReferenced(AbstractKinetic):
    """A functional whose kernel is that of a uniform gas at a `reference_density`."""

    reference_density: eqx.AbstractVar[Real | None]

    def __check_init__(self) -> None:
        require_range("reference_density", self.reference_density)

    def reference_in(self, system: System) -> Real:
        return system.mean_density if self.reference_density is None else self.reference_density
