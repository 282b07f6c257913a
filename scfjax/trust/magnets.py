"""Starts with other spins on the atoms. No small turn of the orbitals leads to those.

Each is a Fock matrix for each spin, whose lowest eigenvectors are the start.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.algebra import matmul
from ..core.scalars import Real
from .energies import Matrices
from .frame import Frame, Point
from .sites import PerSite, Sites, alternating

WEAK_FIELD, STRONG_FIELD = 0.05, 0.3  # Hartree


class Magnet:
    """An unrestricted point, seen as spins on sites.

    Attributes:
        moments: Up less down, on each site.
        unpaired: Unpaired electrons on each site (Takatsuka, Fueno and Yamaguchi, 1978), and a few
            more, so that a closed shell has some.
    """

    def __init__(self, frame: Frame, sites: Sites, point: Point) -> None:
        self.frame, self.sites, self.fock = frame, sites, point.fock
        mean = point.density.mean(0)
        self.moments = sites.populations(point.density[0] - point.density[1])
        self.unpaired = jnp.abs(sites.populations(4 * (mean - matmul(mean, mean)) + 1e-4 * mean))

    @property
    def contacts(self) -> Float[Array, "sites sites"]:
        return self.sites.contacts(self.fock.mean(0))

    def antiferromagnet(self) -> PerSite:
        """Alternating signs. Of the two such patterns, the one whose moment fits the electrons."""
        signs, (up, down) = alternating(self.contacts, self.unpaired), self.frame.occupied
        fit = matmul(signs, self.moments if up == down else (up - down) * self.unpaired)
        return jnp.where(fit < 0, -signs, signs)

    def turned_to(self, signs: PerSite) -> Matrices:
        """F, with the exchange splitting reversed on each site whose moment has the other sign."""
        turn = jnp.where(signs * self.moments < 0, -1, 1).astype(signs.dtype)
        half = matmul(self.sites.potential(turn), self.fock[1] - self.fock[0]) / 4
        return self._split(half + half.T + self.sites.potential(WEAK_FIELD * signs))

    def polarised(self, signs: PerSite, field: Real) -> Matrices:
        """F, with a field on each site in place of the splitting. It makes high-spin atoms."""
        return self._split(self.sites.potential(field * signs))

    def _split(self, splitting: Array) -> Matrices:
        return self.fock.mean(0) + jnp.stack([-splitting, splitting])
