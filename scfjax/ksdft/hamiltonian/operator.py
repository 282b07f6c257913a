"""H = -∇²/2 + V(r) + Σ |β> D <β| at one k-point, for one spin."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ...core.algebra import matmul
from ...planewave.grid import Field
from ..basis.batches import Chosen, map_over_bands
from ..basis.orbitals import Orbitals, joined, products
from ..basis.plane_waves import Basis, Transform
from .projectors import Projectors


class Hamiltonian(eqx.Module):
    basis: Basis
    transform: Transform
    kinetic: Float[Array, " waves"]
    potential: Field
    projectors: Projectors | None

    def __call__(self, orbitals: Orbitals, chosen: Chosen | None = None) -> Orbitals:
        """Bands that are not `chosen` must be zero, and may be skipped."""
        images = self.kinetic * orbitals + self.local(self.potential, orbitals, chosen)
        return images if self.projectors is None else images + self.projectors(orbitals)

    def local(self, potential: Field, orbitals: Orbitals, chosen: Chosen | None = None) -> Orbitals:
        multiplied = functools.partial(self.transform.multiplied, potential)
        return map_over_bands(multiplied, self.basis.shape, orbitals, chosen)

    def smoothing(self, orbitals: Orbitals) -> Float[Array, "bands 1 waves"]:
        """For each band, a diagonal stand-in for (H - ε)⁻¹."""
        own = products(orbitals, self.kinetic * orbitals)[:, None, None]
        return self.basis.present / (1 + self.kinetic / (0.4 * own + 0.1))

    def matrix(self) -> Complex[Array, "waves waves"]:
        """The padding gets levels above all others."""
        basis, size = self.basis, self.potential.size
        spectrum = jnp.fft.fftn(self.potential).ravel() / size
        matrix = spectrum[basis.flat(basis.frequencies[:, None] - basis.frequencies)]
        matrix *= basis.present[:, None] & basis.present
        if self.projectors is not None:
            beta = joined(self.projectors.functions)
            matrix += matmul(beta.T, self.projectors.weighted(beta.conj()))
        top = 2 * jnp.max(self.kinetic) + jnp.max(jnp.sum(jnp.abs(matrix), axis=1))
        return matrix + jnp.diag(jnp.where(basis.present, self.kinetic, top))
