"""The structure of liquids."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.scalars import Real, number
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

    def _map(self, y: Array) -> Array:
        middles, step = np.arange(self.size) + 0.5, 8 / self.size
        r, q = middles * step, middles * np.pi / 8
        sines, density = np.sin(np.outer(q, r)), 6 * self.packing / np.pi
        direct = 4 * np.pi * step / q * jnp.dot(sines, r * jnp.where(r < 1, -1 - y, 0))
        indirect = density * direct**2 / (1 - density * direct)
        return jnp.dot(sines, q * indirect) / (16 * np.pi * r)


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
