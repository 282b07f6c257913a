"""H = -∇²/2 + V(r) + Σ |β> D <β| at one k-point, for one spin."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ..core.algebra import matmul
from ..planewave.grid import Field
from .basis import Basis, Orbital, Transform
from .orbitals import Orbitals, joined, products
from .projectors import Projectors

Chosen = Bool[Array, " bands"]


class Hamiltonian(eqx.Module):
    basis: Basis
    transform: Transform
    kinetic: Float[Array, " waves"]
    potential: Field
    projectors: Projectors | None

    def __call__(self, orbitals: Orbitals, chosen: Chosen | None = None) -> Orbitals:
        """Bands that are not `chosen` must be zero, and cost no FFT."""
        images = self.kinetic * orbitals + self.local(self.potential, orbitals, chosen)
        return images if self.projectors is None else images + self.projectors(orbitals)

    def local(self, potential: Field, orbitals: Orbitals, chosen: Chosen | None = None) -> Orbitals:
        return band_by_band(lambda x: self.transform.multiplied(potential, x), orbitals, chosen)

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


def band_by_band(
    function: Callable[[Orbital], Orbital], orbitals: Orbitals, chosen: Chosen | None
) -> Orbitals:
    """One band's grid stays in the cache, where a block's would not."""
    if chosen is None:
        return jax.lax.map(function, orbitals)
    return jax.lax.map(
        lambda band: jax.lax.cond(band[0], function, jnp.zeros_like, band[1]), (chosen, orbitals)
    )
