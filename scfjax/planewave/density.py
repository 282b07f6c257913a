"""An electron density, with the derived fields that energy terms share."""

from functools import cached_property
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.algebra import epsilon, sqrt
from ..core.checks import require_shape
from ..core.scalars import Real
from .grid import Field, Grid


class Density:
    """A density in electrons/bohr³. Each derived field is computed once, on first use.

    Args:
        grid: Where it lives.
        rho: Shape `grid.shape`, or `(2, *grid.shape)` for the two spins.
        phi: A signed square root of `rho`, if the caller has one.

    Attributes:
        rho: The total density, of shape `grid.shape`.
        by_spin: The density as it was given, with any axis of spins.
        polarised: Whether it has two spin channels.
    """

    def __init__(self, grid: Grid, rho: Field, phi: Field | None = None) -> None:
        self.grid = grid
        self.polarised = rho.ndim == 4
        self.rho = rho[0] + rho[1] if self.polarised else rho
        self.by_spin = rho
        self._phi = phi

    def with_core(self, core: Field | None) -> "Density":
        """What exchange and correlation see (Louie, Froyen and Cohen, 1982)."""
        if core is None:
            return self
        return Density(self.grid, self.by_spin + (core / 2 if self.polarised else core))

    @cached_property
    def channels(self) -> tuple["Density", ...]:
        """For each spin, the unpolarised density 2ρ_σ.

        Kinetic and exchange energies are the mean of their values on these (Oliver and
        Perdew, 1979).
        """
        if not self.polarised:
            return (self,)
        roots = [None, None] if self._phi is None else 2**0.5 * self._phi
        pairs = zip(2 * self.by_spin, roots, strict=True)
        return tuple(Density(self.grid, rho, phi) for rho, phi in pairs)

    @property
    def amplitudes(self) -> Field:
        """A square root of the density of each spin, or of the total if there is no spin."""
        return sqrt(self.by_spin) if self._phi is None else self._phi

    @cached_property
    def phi(self) -> Field:
        """A square root of the total density. It may be negative in places."""
        return sqrt(self.rho) if self._phi is None or self.polarised else self._phi

    @cached_property
    def positive(self) -> Field:
        """The density, raised just enough that its powers and their derivatives stay finite."""
        floor = 1e-30 if epsilon(self.rho) < 1e-10 else 1e-12
        return (self.rho if self._phi is not None else self._nonnegative_rho) + floor

    @property
    def _nonnegative_rho(self) -> Field:
        """Each spin on its own, or a negative one would give a polarisation beyond one."""
        clipped = jnp.maximum(self.by_spin, 0)
        return clipped[0] + clipped[1] if self.polarised else clipped

    @cached_property
    def log(self) -> Field:
        return jnp.log(self.positive)

    def power(self, exponent: Real) -> Field:
        """ρ^exponent. An exponential of the shared logarithm costs far less than a power."""
        return jnp.exp(exponent * self.log)

    @cached_property
    def sixth_root(self) -> Field:
        return sixth_root(self.positive)

    @property
    def cube_root(self) -> Field:
        return self.sixth_root**2

    @cached_property
    def gradient(self) -> Float[Array, "3 nx ny nz"]:
        """∇ρ, from the transform of ρ."""
        return self.grid.gradient(self.rho)

    @cached_property
    def chain_slopes(self) -> list[Field]:
        """∇ρ as 2φ∇φ if φ was given. In vacuum this vanishes, where `gradient` is noise."""
        if self.polarised:
            up, down = (channel.chain_slopes for channel in self.channels)
            return [(a + b) / 2 for a, b in zip(up, down, strict=True)]
        if self._phi is None:
            return self.grid.slopes(self.rho)
        return [2 * self.phi * slope for slope in self._phi_slopes]

    @cached_property
    def _phi_slopes(self) -> list[Field]:
        return self.grid.slopes(self.phi)

    @cached_property
    def relative_slope_squared(self) -> Field:
        """|∇ρ|²/ρ² as 4|∇φ|²/ρ."""
        x, y, z = self._phi_slopes
        return (x * x + y * y + z * z) * (4 / (self.positive + self._floor))

    def laplacian(self, floor: float = 0.0) -> Field:
        """∇²ρ as 2(φ∇²φ + |∇φ|²), for a φ with no large domains of either sign.

        The short waves of φ ring less in vacuum than those of ρ. The first φ is √(ρ + `floor`).
        """
        x, y, z = self._phi_slopes
        curvature = -self.grid.convolve(self.grid.q_squared, self.phi)
        phi = jnp.sign(jnp.sum(self.phi)) * jnp.sqrt(self.positive + floor)
        return 2 * (phi * curvature + x * x + y * y + z * z)

    @property
    def _floor(self) -> float:
        return 1e-12 if epsilon(self.rho) < 1e-10 else 1e-8

    def relative_square(self, gradient: Float[Array, "3 nx ny nz"] | list[Field]) -> Field:
        """|∇ρ|²/ρ². A floor under ρ keeps it tame in vacuum."""
        inverse = 1 / (self.positive + self._floor)
        x, y, z = (slope * inverse for slope in gradient)
        return x * x + y * y + z * z


def sixth_root(rho: Field) -> Field:
    """Of a positive density. Without the tiny term, XLA takes an exponential for each power."""
    return jnp.exp(jnp.log(rho) * (1 / 6)) + jnp.finfo(rho.dtype).tiny


def require_scalar_energy(what: str, energy: Any) -> None:
    require_shape(what, energy, (), "Use `density.grid.integrate` on an energy density.")
