"""From the irreducible k-points to the whole mesh, but for time reversal.

A change that breaks the symmetry needs them all. If ψ(x) is a band at k, then ψ(Rx + t) is one at
kR: it has the same coefficients at GR, times exp(2πi(k + G)·t).
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...core.algebra import matmul, tree
from .kpoints import KMesh
from .orbitals import Coefficients
from .plane_waves import Basis
from .symmetry import Operations


class Unfolding(eqx.Module):
    """For each point of the whole mesh, the irreducible one that it comes from, and how.

    Attributes:
        sources: The irreducible point.
        rotations: R, times -1 with time reversal.
        translations: t.
        conjugated: Whether time is reversed.
        multiplicities: Of the whole mesh.
        representatives: For each irreducible point, the point of the whole mesh that it is.
    """

    sources: Int[Array, " whole"]
    rotations: Int[Array, "whole 3 3"]
    translations: Float[Array, "whole 3"]
    conjugated: Array
    multiplicities: Int[Array, " whole"]
    representatives: Int[Array, " k"]

    @classmethod
    def of(cls, operations: Operations, mesh: KMesh) -> "Unfolding":
        within_spin = np.asarray(operations.signs) == 1
        rotations = np.asarray(operations.rotations)[within_spin]
        translations = np.asarray(operations.translations)[within_spin]
        # The identity comes first, so that an irreducible point stands for itself.
        is_plain = np.all(rotations == np.eye(3), axis=(1, 2))
        order = np.lexsort((abs(translations).sum(1), ~is_plain))
        order = order[np.sort(np.unique(rotations[order], axis=0, return_index=True)[1])]
        both = np.concatenate([rotations[order], -rotations[order]])
        usable = np.flatnonzero(mesh.is_kept_by(both))
        (points, counts), kept = mesh.irreducible(), mesh.irreducible(rotations)[0]
        images, wanted = mesh.locate(kept @ both[usable]), mesh.locate(points)
        reached, first = np.unique(images, return_index=True)
        how, sources = np.unravel_index(first[np.searchsorted(reached, wanted)], images.shape)
        how = usable[how]
        arrays = sources, both[how], translations[order[how % order.size]], how >= order.size
        return cls(*arrays, counts, np.searchsorted(wanted, mesh.locate(kept)))  # pyright: ignore[reportArgumentType]

    def basis(self, basis: Basis) -> Basis:
        kpoints = (basis.kpoints[self.sources, :, None] * self.rotations).sum(1)
        return tree.replace(
            basis,
            kpoints=kpoints.astype(basis.kpoints.dtype),
            multiplicities=self.multiplicities,
            frequencies=basis.frequencies[self.sources] @ self.rotations.astype(np.int32),
            present=basis.present[self.sources],
        )

    def orbitals(self, basis: Basis, orbitals: Coefficients) -> Coefficients:
        coordinates = jnp.asarray(basis.coordinates)[self.sources]
        angles = 2 * jnp.pi * matmul(coordinates, self.translations[:, :, None]).mT
        moved = orbitals[:, self.sources] * jnp.exp(1j * angles).astype(orbitals.dtype)
        return jnp.where(self.conjugated[:, None, None], moved.conj(), moved)
