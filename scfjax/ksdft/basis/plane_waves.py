"""The plane waves at each k-point."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Complex, Float, Int

from ...core.algebra import matmul, tree
from ...core.devices import on_every
from ...core.ensembles import pad
from ...planewave import Grid
from ...planewave.grid import Shape
from .batches import point_workspace
from .kpoint_loops import KPointLoop
from .orbitals import Levels, join, split

Orbital = Float[Array, "2 waves"]
Values = Complex[Array, "nx ny nz"]


def least_shape(cutoff: float, cell: np.ndarray) -> np.ndarray:
    """The highest frequency of the density along each axis, twice."""
    return 2 * np.floor(2 * _reach(cutoff, cell)).astype(int)


def estimate_num_waves(cutoff: float, cell: np.ndarray) -> float:
    return abs(np.linalg.det(cell)) * (2 * cutoff) ** 1.5 / (6 * math.pi**2)


def _reach(cutoff: float, cell: np.ndarray) -> np.ndarray:
    return np.sqrt(2 * cutoff) * np.linalg.norm(cell, axis=1) / (2 * np.pi)


class Basis(eqx.Module):
    """The plane waves k + G below a cutoff, padded to one length.

    Attributes:
        kpoints: In reciprocal lattice coordinates.
        multiplicities: How many points of the mesh each stands for.
        frequencies: G, in the same coordinates.
        present: False for the padding.
        devices: Those that share the spins and the k-points, if there are several.
        at_gamma: Whether Γ is the only k-point, so that the orbitals can be real.
    """

    kpoints: Float[Array, "*k 3"]
    multiplicities: Int[Array, "*k"]
    frequencies: Int[Array, "*k waves 3"]
    present: Bool[Array, "*k waves"]
    shape: Shape = eqx.field(static=True)
    devices: Mesh | None = eqx.field(static=True)
    at_gamma: bool = eqx.field(static=True)

    @classmethod
    def below(
        cls,
        cutoff: float,
        cell: np.ndarray,
        shape: Shape,
        kpoints: np.ndarray,
        multiplicities: np.ndarray,
        devices: Mesh | None,
    ) -> "Basis":
        if np.any(least_shape(cutoff, cell) > shape):
            raise ValueError(
                f"The grid {shape} cannot hold the density of orbitals with a cutoff of "
                f"{cutoff:.4g} Hartree. Give the System four times that cutoff."
            )
        axes = (np.arange(-m, m + 1) for m in np.ceil(_reach(cutoff, cell) + 0.5).astype(int))
        box = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 3)
        reciprocal = 2 * np.pi * np.linalg.inv(cell).T
        energies = np.array([np.sum(((box + k) @ reciprocal) ** 2, 1) / 2 for k in kpoints])
        order = np.argsort(energies, axis=1)[:, : np.sum(energies <= cutoff, 1).max()]
        present = np.take_along_axis(energies, order, 1) <= cutoff
        arrays: Any = kpoints, multiplicities, box[order].astype(np.int32), present
        return cls(*arrays, shape=shape, devices=devices, at_gamma=not np.any(kpoints))

    def pad_to(self, points: int, waves: int) -> "Basis":
        """The same in longer arrays. Further k-points repeat the last one, with no weight."""
        return tree.replace(
            self,
            kpoints=pad(self.kpoints, [points], "edge"),
            multiplicities=pad(self.multiplicities, [points]),
            frequencies=pad(self.frequencies, [points, waves], "edge"),
            present=pad(pad(self.present, [points], "edge"), [points, waves]),
        )

    def loop(self, bands: int, projectors: int, dtype: Any) -> KPointLoop:
        """For work on that many orbitals and projectors at each k-point."""
        waves = self.present.shape[1]
        return KPointLoop(
            self.devices, point_workspace(bands, projectors, waves, self.shape, dtype)
        )

    @property
    def weights(self) -> Float[Array, " k"]:
        return self.multiplicities / self.multiplicities.sum(-1, keepdims=True)

    def band_weights(self, levels: Levels) -> Levels:
        """Electrons in each full band, for `levels` by spin, k-point and band."""
        weights = self.weights.astype(levels.dtype)[:, None] * (2 // len(levels))
        return on_every(self.devices, jnp.broadcast_to(weights, levels.shape))

    @property
    def fewest(self) -> int:
        """The plane waves at the k-point that has fewest, which bounds the number of bands."""
        return int(np.asarray(self.present).sum(1).min())

    def cutoff(self, cell: np.ndarray) -> float:
        """The highest kinetic energy among them."""
        vectors = np.asarray(self.coordinates)[self.present] @ (2 * np.pi * np.linalg.inv(cell).T)
        return float(np.sum(vectors**2, -1).max() / 2)

    @property
    def coordinates(self) -> Float[Array, "*k waves 3"]:
        """k + G in reciprocal lattice coordinates."""
        return self.frequencies + self.kpoints[..., None, :]

    def vectors(self, grid: Grid) -> Float[Array, "*k waves 3"]:
        """k + G in 1/bohr."""
        return matmul(self.coordinates, grid.reciprocal)

    def kinetic(self, grid: Grid) -> Float[Array, "*k waves"]:
        """|k + G|²/2."""
        return jnp.sum(self.vectors(grid) ** 2, -1) / 2

    def flat(self, frequencies: Array) -> Array:
        """Indices into the flattened reciprocal grid."""
        x, y, z = (frequencies[..., axis] % n for axis, n in enumerate(self.shape))
        return (x * self.shape[1] + y) * self.shape[2] + z


class Transform(eqx.Module):
    """Between an orbital at one k-point and its values on the grid, up to a phase at each point.

    The plane waves fill a box of half the grid's size. Padding one axis at a time spares the FFTs
    of empty rows. The box lies in the grid's corner, which is what gives the phase.

    Attributes:
        places: Of each plane wave in the flattened box; past its end for the padding.
        sources: The plane wave at each place; past the last one where there is none.
    """

    places: Int[Array, " waves"]
    sources: Int[Array, " places"]
    shape: Shape = eqx.field(static=True)

    def __init__(self, basis: Basis) -> None:
        self.shape, waves = basis.shape, len(basis.present)
        corner = jnp.min(jnp.where(basis.present[:, None], basis.frequencies, 2**20), axis=0)
        (x, y, z), (_, rows, columns) = (basis.frequencies - corner).T, self.box
        size = math.prod(self.box)
        self.places = jnp.where(basis.present, (x * rows + y) * columns + z, size)
        self.sources = jnp.full(size, waves).at[self.places].set(jnp.arange(waves), mode="drop")

    @property
    def box(self) -> tuple[int, ...]:
        return tuple(n // 2 + 1 for n in self.shape)

    def to_grid(self, orbital: Orbital, shape: Sequence[int] | None = None) -> Values:
        """Σ_G c exp(iG·r), conjugated, which needs only forward FFTs. Any `shape` that holds the
        box will do.
        """
        values = _take(join(orbital).conj(), self.sources).reshape(self.box)
        for n in shape or self.shape:
            values = jnp.fft.fft(jnp.moveaxis(values, 0, -1), n)
        return values

    def apply_potential(self, potential: Float[Array, "nx ny nz"], orbital: Orbital) -> Orbital:
        """Vψ, on the potential's own grid."""
        values = self.to_grid(orbital, potential.shape)
        values = jax.lax.complex(potential * values.real, -potential * values.imag)
        for m in reversed(self.box):
            values = jnp.moveaxis(jnp.fft.fft(values)[..., :m], -1, 0)
        return split(_take(values.ravel(), self.places)) / potential.size


def _take(values: Array, indices: Array) -> Array:
    return values.at[indices].get(mode="fill", fill_value=0, wrap_negative_indices=False)
