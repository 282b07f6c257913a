"""From the irreducible k-points to the whole mesh, but for time reversal.

A change that breaks the symmetry needs them all. If ψ(x) is a band at k, then ψ(Rx + t) is one at
kR: it has the same coefficients at GR, times exp(2πi(k + G)·t).
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..core.algebra import matmul
from ..planewave.grid import Shape
from .basis import Basis, k_mesh, mesh_images
from .orbitals import Levels
from .symmetry import Operations


class Unfolding(eqx.Module):
    """For each point of the whole mesh, the irreducible one that it comes from, and how.

    Attributes:
        sources: The irreducible point.
        rotations: R, times -1 with time reversal.
        translations: t.
        conjugated: Whether time is reversed.
        flipped: Whether the spins are swapped.
        weights: Of the whole mesh.
        representatives: For each irreducible point, the point of the whole mesh that it is.
    """

    sources: Int[Array, " whole"]
    rotations: Int[Array, "whole 3 3"]
    translations: Float[Array, "whole 3"]
    conjugated: Array
    flipped: Array
    weights: Float[Array, " whole"]
    representatives: Int[Array, " k"]

    @classmethod
    def of(cls, operations: Operations, mesh: Shape) -> "Unfolding":
        def indices(points: np.ndarray) -> Any:
            return np.ravel_multi_index(tuple(np.rint(points * mesh).astype(int).T), mesh, "wrap")

        rotations, signs = np.asarray(operations.rotations), np.asarray(operations.signs)
        # The identity comes first, so that an irreducible point stands for itself.
        is_plain = np.all(rotations == np.eye(3), axis=(1, 2))
        order = np.lexsort((abs(operations.translations).sum(1), -signs, ~is_plain))
        order = order[np.sort(np.unique(rotations[order], axis=0, return_index=True)[1])]
        both = np.concatenate([rotations[order], -rotations[order]])
        (points, weights), kept = k_mesh(mesh), indices(k_mesh(mesh, rotations)[0])
        images, wanted = mesh_images(mesh, both)[:, kept], indices(points)
        reached, first = np.unique(images, return_index=True)
        how, sources = np.unravel_index(first[np.searchsorted(reached, wanted)], images.shape)
        operation = order[how % order.size]
        arrays = sources, both[how], operations.translations[operation], how >= order.size
        return cls(*arrays, signs[operation] < 0, weights, np.searchsorted(wanted, kept))  # pyright: ignore[reportArgumentType]

    def basis(self, basis: Basis) -> Basis:
        kpoints = (basis.kpoints[self.sources, :, None] * self.rotations).sum(1)
        frequencies = basis.frequencies[self.sources] @ self.rotations.astype(np.int32)
        present = basis.present[self.sources]
        kpoints = kpoints.astype(basis.kpoints.dtype)
        return Basis(kpoints, self.weights, frequencies, present, basis.shape, basis.devices)

    def levels(self, levels: Levels) -> Levels:
        """Or any array that starts with the axes of spin and k."""
        levels = levels[:, self.sources]
        return jnp.where(self.flipped.reshape(-1, *[1] * (levels.ndim - 2)), levels[::-1], levels)

    def orbitals(self, basis: Basis, orbitals: Complex[Array, "spins k bands waves"]) -> Array:
        coordinates = jnp.asarray(basis.coordinates)[self.sources]
        angles = 2 * jnp.pi * matmul(coordinates, self.translations[:, :, None]).mT
        turned = self.levels(orbitals) * jax.lax.complex(jnp.cos(angles), jnp.sin(angles))
        return jnp.where(self.conjugated[:, None, None], turned.conj(), turned).astype(
            orbitals.dtype
        )
