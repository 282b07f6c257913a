"""The structure of liquids."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.scalars import Flag, Real, number
from .base import AbstractTestMap, static


class HardSpheres(AbstractTestMap):
    """The Ornstein-Zernike equation with the Percus-Yevick closure, for γ = h - c.

    It has `size` midpoints within 8 diameters. At contact, 1 + γ = (1 + η/2)/(1 - η)², with η
    the `packing` fraction.
    """

    size: int = static(256)
    packing: Real = number(0.4)

    @property
    def y0(self) -> Array:
        return jnp.zeros(self.size)

    def _mesh(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """r, q and sin qr."""
        middles = np.arange(self.size) + 0.5
        r, q = middles * (8 / self.size), middles * np.pi / 8
        return r, q, np.sin(np.outer(q, r))

    def _direct_correlation(self, y: Array) -> Array:
        """c(q)."""
        (r, q, sines), step = self._mesh(), 8 / self.size
        return jnp.dot(sines, r * jnp.where(r < 1, -1 - y, 0)) * (4 * np.pi * step / q)

    def _map(self, y: Array) -> Array:
        (r, q, sines), density = self._mesh(), 6 * self.packing / np.pi
        direct = self._direct_correlation(y)
        indirect = density * direct**2 / (1 - density * direct)
        return jnp.dot(sines, q * indirect) / (16 * np.pi * r)

    def _is_wanted(self, y: Array) -> Flag:
        # The structure factor, 1/(1 - ρc), is negative somewhere at the other solutions.
        return jnp.all(6 * self.packing / np.pi * self._direct_correlation(y) < 1)


class PoissonBoltzmann(AbstractTestMap):
    """An electrolyte at a charged wall, ψ″ = sinh ψ: the potential of the last potential's ions.

    It has `size` inner points within 8 Debye lengths, and ψ = `wall` at the wall.
    """

    size: int = static(200)
    wall: Real = number(3.0)

    @property
    def y0(self) -> Array:
        return jnp.zeros(self.size)

    def _map(self, y: Array) -> Array:
        x = np.arange(1, self.size + 1) / (self.size + 1)
        green = np.minimum.outer(x, x) * (1 - np.maximum.outer(x, x)) * 64 / (self.size + 1)
        return self.wall * jnp.asarray(1 - x) - jnp.dot(green, jnp.sinh(y))
