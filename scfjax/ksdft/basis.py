"""k-points, and the plane waves at each."""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..core.algebra import matmul
from ..core.checks import require_count
from ..planewave import Grid
from ..planewave.grid import AXES, Shape

Orbitals = Complex[Array, "*batch bands waves"]


def k_mesh(sizes: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The points of an unshifted mesh and their weights, with -k merged into k."""
    if len(sizes) != 3:
        raise ValueError(f"`kpoints` must be three sizes, got {sizes!r}.")
    for size in sizes:
        require_count("kpoints", size)
    mesh, counts = np.array(sizes), {}
    for point in itertools.product(*map(range, sizes)):
        first = min(point, tuple(-np.array(point) % mesh))
        counts[first] = counts.get(first, 0) + 1
    points = np.array(list(counts)) / mesh
    return points - np.round(points), np.array(list(counts.values())) / mesh.prod()


class Basis(eqx.Module):
    """The plane waves k + G below a cutoff, padded to one length.

    Attributes:
        kpoints: In reciprocal lattice coordinates.
        weights: They sum to one.
        frequencies: G, in the same coordinates.
        present: False for the padding.
    """

    kpoints: Float[Array, "*k 3"]
    weights: Float[Array, "*k"]
    frequencies: Int[Array, "*k waves 3"]
    present: Bool[Array, "*k waves"]
    shape: Shape = eqx.field(static=True)

    @classmethod
    def below(cls, cutoff: float, cell: np.ndarray, shape: Shape, mesh: Sequence[int]) -> "Basis":
        kpoints, weights = k_mesh(mesh)
        reach = np.sqrt(2 * cutoff) * np.linalg.norm(cell, axis=1) / (2 * np.pi)
        if np.any(2 * np.floor(2 * reach) > np.array(shape)):
            raise ValueError(
                f"The grid {shape} cannot hold the density of orbitals with a cutoff of "
                f"{cutoff:.4g} Hartree. Give the System four times that cutoff."
            )
        axes = (np.arange(-m, m + 1) for m in np.ceil(reach + 0.5).astype(int))
        box = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 3)
        reciprocal = 2 * np.pi * np.linalg.inv(cell).T
        energies = np.array([np.sum(((box + k) @ reciprocal) ** 2, 1) / 2 for k in kpoints])
        order = np.argsort(energies, axis=1)[:, : np.sum(energies <= cutoff, 1).max()]
        present = np.take_along_axis(energies, order, 1) <= cutoff
        arrays: Any = kpoints, weights, box[order].astype(np.int32), present
        return cls(*arrays, shape=shape)

    def kinetic(self, grid: Grid) -> Float[Array, "*k waves"]:
        """|k + G|²/2."""
        vectors = matmul(self.frequencies + self.kpoints[..., None, :], grid.reciprocal)
        return jnp.sum(vectors**2, -1) / 2

    def flat(self, frequencies: Array) -> Array:
        """Indices into the flattened reciprocal grid."""
        x, y, z = (frequencies[..., axis] % n for axis, n in enumerate(self.shape))
        return (x * self.shape[1] + y) * self.shape[2] + z

    def to_grid(self, orbitals: Orbitals) -> Complex[Array, "bands nx ny nz"]:
        """Σ_G c exp(iG·r), at one k-point."""
        size = np.prod(self.shape).item()
        box = jnp.zeros((orbitals.shape[0], size), orbitals.dtype)
        box = box.at[:, self.flat(self.frequencies)].add(size * self.present * orbitals)
        return jnp.fft.ifftn(box.reshape(-1, *self.shape), axes=AXES)

    def from_grid(self, values: Complex[Array, "bands nx ny nz"]) -> Orbitals:
        box = jnp.fft.fftn(values, axes=AXES).reshape(values.shape[0], -1)
        return box[:, self.flat(self.frequencies)] * self.present / box.shape[1]
