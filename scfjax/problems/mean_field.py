"""Mean-field theories. Most have an ordered solution, and a disordered one that repels."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.algebra import fermi
from ..core.scalars import Flag, Real, number
from .base import AbstractOrderingMap, AbstractTestMap, static


class CurieWeiss(AbstractOrderingMap):
    """The magnetisation of a ferromagnet, m = tanh(`coupling` m), in each of `size` samples."""

    size: int = static(1)
    coupling: Real = number(2.0)

    @property
    def y0(self) -> Array:
        return jnp.full(self.size, 0.1)

    def _map(self, y: Array) -> Array:
        return jnp.tanh(self.coupling * y)

    def _order(self, y: Array) -> Array:
        return y


class HubbardRing(AbstractOrderingMap):
    """The mean-field occupations of a half-filled Hubbard ring with t = 1, by spin and site.

    The start has a small staggered moment, and the wanted solution is the antiferromagnet.
    """

    size: int = static(14)
    repulsion: Real = number(3.0)
    temperature: Real = number(0.05)

    @property
    def y0(self) -> Array:
        return 0.5 + 0.025 * jnp.array([[1.0], [-1.0]]) * (-1.0) ** jnp.arange(self.size)

    def _map(self, y: Array) -> Array:
        eye = jnp.eye(self.size, dtype=y.dtype)
        hopping = -jnp.roll(eye, 1, 0) - jnp.roll(eye, -1, 0)
        hamiltonian = jnp.kron(jnp.eye(2, dtype=y.dtype), hopping) + self.repulsion * jnp.diag(
            y[::-1].ravel()
        )
        count, temperature = (jnp.asarray(x, y.dtype) for x in (self.size, self.temperature))
        return jnp.diag(fermi.density_matrix(hamiltonian, count, temperature)).reshape(y.shape)

    def _staggered_moments(self, y: Array) -> Array:
        return (y[0] - y[1]) * (-1) ** np.arange(self.size)

    def _order(self, y: Array) -> Array:
        return jnp.mean(self._staggered_moments(y))

    def _is_wanted(self, y: Array) -> Flag:
        moments = self._staggered_moments(y)
        if self.size % 2:  # Such a ring must have a domain wall, and is never uniform.
            return super()._is_wanted(y) | (jnp.mean(moments) > self._order(self.y0))
        return super()._is_wanted(y) & (jnp.ptp(moments) < 0.05)


class BCSGap(AbstractOrderingMap):
    """The gap Δ(ξ) of a superconductor at zero temperature, on `size` energies within ±1.

    The attraction is `coupling` for every pair, so Δ = 1/sinh(1/`coupling`). Δ = 0 repels.
    """

    size: int = static(400)
    coupling: Real = number(0.4)

    @property
    def y0(self) -> Array:
        return jnp.linspace(0.005, 0.015, self.size)

    def _map(self, y: Array) -> Array:
        energies = (2 * jnp.arange(self.size, dtype=y.dtype) + 1) / self.size - 1
        return jnp.full_like(y, self.coupling * jnp.mean(y / jnp.sqrt(energies**2 + y**2)))


class MaierSaupe(AbstractOrderingMap):
    """The law of cos θ for a liquid crystal's molecules, on `size` Gauss points in (0, 1).

    Above a `coupling` of 5 the uniform one repels, and the nematic one is wanted.
    """

    size: int = static(40)
    coupling: Real = number(5.5)

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        points, weights = np.polynomial.legendre.leggauss(self.size)
        return 1.5 * ((points + 1) / 2) ** 2 - 0.5, weights / 2

    @property
    def y0(self) -> Array:
        return jnp.asarray(1 + 0.1 * self._quadrature()[0])

    def _map(self, y: Array) -> Array:
        legendre, weights = self._quadrature()
        boltzmann = jnp.exp(self.coupling * jnp.sum(weights * legendre * y) * legendre)
        return boltzmann / jnp.sum(weights * boltzmann)

    def _order(self, y: Array) -> Array:
        legendre, weights = self._quadrature()
        return jnp.sum(weights * legendre * y)


class SpinGlass(AbstractOrderingMap):
    """The replica-symmetric overlap of the Sherrington-Kirkpatrick model, q = <tanh²(z √q / T)>.

    The mean over the normal z takes `size` Gauss points. For T < 1, q = 0 repels.
    """

    size: int = static(80)
    temperature: Real = number(0.8)

    @property
    def y0(self) -> Array:
        return jnp.full(1, 0.01)

    def _map(self, y: Array) -> Array:
        points, weights = np.polynomial.hermite_e.hermegauss(self.size)
        squares = jnp.tanh(points * jnp.sqrt(y) / self.temperature) ** 2
        return jnp.sum(weights * squares, keepdims=True) / weights.sum()


class BetheLattice(AbstractTestMap):
    """Dyson's equation G = 1/(ω + iη - G) on `size` frequencies, for the semicircle's G.

    Each frequency has two solutions, and the retarded one, with Im G < 0, attracts.
    """

    size: int = static(40)
    broadening: Real = number(0.1)

    @property
    def y0(self) -> Array:
        return jnp.full(self.size, -0.5j)

    def _map(self, y: Array) -> Array:
        return 1 / (jnp.linspace(-3, 3, self.size) + 1j * self.broadening - y)

    def _is_wanted(self, y: Array) -> Flag:
        return jnp.all(y.imag < 0)


class GrossPitaevskii(AbstractTestMap):
    """The density of a condensate in a harmonic trap, from the lowest state of its own potential.

    It has `size` points within ±8 oscillator lengths. Undamped, the density sloshes.
    """

    size: int = static(64)
    repulsion: Real = number(20.0)

    @property
    def y0(self) -> Array:
        return jnp.exp(-((jnp.linspace(-8, 8, self.size) - 0.5) ** 2)) / np.pi**0.5

    def _map(self, y: Array) -> Array:
        x, step = np.linspace(-8, 8, self.size, retstep=True)
        kinetic = (
            np.eye(self.size) - (np.eye(self.size, k=1) + np.eye(self.size, k=-1)) / 2
        ) / step**2
        orbitals = jnp.linalg.eigh(kinetic + jnp.diag(x**2 / 2 + self.repulsion * y))[1]
        return orbitals[:, 0] ** 2 / step
