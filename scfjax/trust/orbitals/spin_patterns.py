"""Starts with other spins on the atoms. No small turn of the orbitals leads to those.

Each is a Fock matrix for each spin, whose lowest eigenvectors are the start.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...core.algebra import matmul
from ...core.scalars import Count, Real
from ..energies import Matrices
from .frame import Frame, Point
from .products import sandwich
from .sites import PerSite, Sites, alternating_signs

WEAK_FIELD, STRONG_FIELD = 0.05, 0.3  # Hartree
_REPULSION = 0.7  # Hartree; about that of two valence electrons on one atom
_TIE = 1e-6  # a bias by the index, so that rounding does not choose among equals


class SiteSpins:
    """A point with two spins, seen as spins on sites.

    Attributes:
        moments: Up less down, on each site.
        unpaired: Unpaired electrons on each site (Takatsuka, Fueno and Yamaguchi, 1978), and a few
            more, so that a closed shell has some.
    """

    def __init__(self, frame: Frame, sites: Sites, point: Point) -> None:
        self.frame, self.sites, self.density, self.fock = frame, sites, point.density, point.fock
        mean = point.density.mean(0)
        self.moments = sites.populations(point.density[0] - point.density[1])
        self.unpaired = jnp.abs(sites.populations(4 * (mean - matmul(mean, mean)) + 1e-4 * mean))

    @property
    def contacts(self) -> Float[Array, "sites sites"]:
        return self.sites.contacts(self.fock.mean(0))

    def antiferromagnet(self) -> PerSite:
        """Alternating signs. Of the two such patterns, the one whose moment fits the electrons."""
        signs, excess = alternating_signs(self.contacts, self.unpaired), self.frame.excess
        fit = matmul(signs, jnp.where(excess == 0, self.moments, excess * self.unpaired))
        return jnp.where(fit < 0, -signs, signs)

    def largest_moments(self, count: int) -> Int[Array, " count"]:
        """The sites that have them."""
        return jnp.argsort(_TIE * jnp.arange(len(self.moments)) - jnp.abs(self.moments))[:count]

    def order_with_open_pair(self, orbitals: Array) -> Int[Array, " orbitals"]:
        """For one spin of a closed shell, the order that lifts an electron to the next level.

        That costs the gap less the attraction to its hole, which is strongest on the same atom.
        """
        frame, order = self.frame, jnp.arange(self.frame.size)
        empty = jnp.minimum(frame.occupied[1], frame.rank - 1)
        shares = self.sites.populations(jnp.outer(orbitals[:, empty], orbitals[:, empty]))
        attracted = self.fock.mean(0) + self.sites.potential(_REPULSION * shares)
        levels, may_leave = jnp.diag(sandwich(orbitals, attracted)), order < empty
        if frame.irreps is not None and frame.irreps.any_fixed:
            may_leave &= frame.irreps.of(orbitals) == frame.irreps.of(orbitals)[empty]
        hole = jnp.argmax(jnp.where(may_leave, levels + _TIE * order, -jnp.inf))
        return jnp.where(may_leave.any(), order.at[hole].set(empty).at[empty].set(hole), order)

    def fock_with_flips(self, signs: PerSite) -> Matrices:
        """F, with the exchange splitting reversed on each site whose moment has the other sign."""
        turn = jnp.where(signs * self.moments < 0, -1, 1).astype(signs.dtype)
        half = matmul(self.sites.potential(turn), self.fock[1] - self.fock[0]) / 4
        return self._fock_with_splitting(half + half.T + self.sites.potential(WEAK_FIELD * signs))

    def fock_in_field(self, signs: PerSite, field: Real) -> Matrices:
        """F, with a field on each site in place of the splitting. It makes high-spin atoms."""
        return self._fock_with_splitting(self.sites.potential(field * signs))

    def fock_with_well(self, site: Count) -> Matrices:
        """For shared orbitals. The majority keeps its space, and within it pairs leave `site`.

        A well as deep as their repulsion draws them away.
        """
        major = self.frame.majority
        elsewhere = (jnp.arange(len(self.moments)) != site).astype(self.fock.dtype)
        well = sandwich(self.density[major], self.sites.potential(_REPULSION * elsewhere))
        return jnp.stack([self.fock[major] - well] * 2)

    def _fock_with_splitting(self, splitting: Array) -> Matrices:
        return self.fock.mean(0) + jnp.stack([-splitting, splitting])
