"""The symmetry of a crystal with its magnetic order, and averages over it.

An operation takes fractional coordinates x to Rx + t, and may flip every spin. A symmetric field
has f(GR) = ±f(G) exp(2πi G·t), so that each star of G holds one number.
"""

import math
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...core.algebra import epsilon, matmul
from ...core.checks import needs_extra
from ...core.loop import solver_jit
from ...core.scalars import Flag
from ...planewave import Grid, System
from ...planewave.grid import Field, Shape, Spectrum, scale
from ...planewave.relaxation.geometry import Change
from .kpoints import KMesh

_PRECISION = 1e-5  # bohr, and Bohr magnetons
NO_STAR = np.iinfo(np.int32).max  # Such waves are left out, or a GPU would queue them for one sum.


class Operations(eqx.Module):
    """R, t, the sign that the magnetisation takes, and the atom to which each atom goes.

    Those that are not `present` are padding. They repeat the last, and count in no mean.
    """

    rotations: Int[Array, "operations 3 3"]
    translations: Float[Array, "operations 3"]
    signs: Int[Array, " operations"]
    images: Int[Array, "operations atoms"]
    present: Bool[Array, " operations"]

    @classmethod
    def of(cls, system: System, moments: np.ndarray, mesh: KMesh, flips: bool) -> "Operations":
        """Those that keep the k-mesh too, so that the results are those of the whole mesh."""
        cell = np.asarray(system.cell, float)
        fractional = np.asarray(system.positions, float) @ np.linalg.inv(cell)
        rotations, translations = _space_group(cell, fractional, system.symbols)
        images = _images(fractional, rotations, translations)
        same, opposite = (
            np.all(abs(moments[images] - s * moments) < _PRECISION, 1) for s in (1, -1)
        )
        keeps_mesh = mesh.is_kept_by(rotations) | mesh.is_kept_by(-rotations)
        kept = keeps_mesh & (same | opposite & flips)
        arrays: Any = rotations, translations, np.where(same, 1, -1), images, kept
        return cls(*(array[kept] for array in arrays))

    @property
    def rotations_within_spin(self) -> Int[np.ndarray, "rotations 3 3"]:
        """Those that keep the spins. Only they relate the k-points of one spin to each other."""
        return np.asarray(self.rotations)[np.asarray(self.signs) == 1]

    def centre(self) -> Any:
        """Of an inversion that keeps the spins, in lattice coordinates; None if there is none."""
        found = np.all(self.rotations == -np.eye(3), axis=(1, 2)) & (self.signs == 1)
        return self.translations[np.argmax(found)] / 2 if found.any() else None

    def are_symmetries_of(self, system: System) -> Flag:
        """Whether a system, which may be traced, still has them all."""
        xp: Any = jnp if isinstance(system.cell + system.positions[0], jax.Array) else np
        cell, rotations = system.cell, self.rotations.astype(system.dtype)
        times = matmul if xp is jnp else np.matmul
        fractional, metric = times(system.positions, xp.linalg.inv(cell)), times(cell, cell.T)
        moved = times(fractional, rotations.mT) + self.translations[:, None]
        moved = (moved - fractional[self.images]) * system.masks()["atoms"][:, None]
        stretch = (times(times(rotations.mT, metric), rotations) - metric) / xp.trace(metric) ** 0.5
        misfit = xp.maximum(abs(times(moved - xp.round(moved), cell)).max(), abs(stretch).max())
        moment = 0.0 if system.magnetisation is None else system.magnetisation
        may_flip = xp.all(self.signs == 1) | (moment == 0)
        return may_flip & (misfit < (10 * _PRECISION if system.dtype == np.float64 else 1e-3))

    def symmetrise_change(self, cell: Array, change: Change) -> Change:
        """A vector for each atom with a tensor for the cell, such as the forces and the virial."""
        turns = self._cartesian(cell)
        vectors = matmul(change[:-3][self.images], turns)
        return self._mean(
            jnp.concatenate([vectors, matmul(turns.mT, matmul(change[-3:], turns))], 1)
        )

    def _mean(self, images: Array) -> Array:
        return jnp.mean(images, axis=0, where=self.present[:, None, None])

    def _cartesian(self, cell: Array) -> Array:
        return matmul(cell.T, matmul(self.rotations.astype(cell.dtype), jnp.linalg.inv(cell.T)))


class Stars(eqx.Module):
    """The average of a field over the operations, within the plane waves that a density has.

    It needs no grid that the operations map onto itself.

    Attributes:
        labels: The star of G and that of -G, for each G on the half grid of a real FFT.
        patterns: The unit vector within each star, for the total and for the magnetisation.
    """

    labels: Int[Array, "2 nx ny mz"]
    patterns: Complex[Array, "spins 2 nx ny mz"]

    @classmethod
    def of(cls, operations: Operations, system: System, cutoff: float, spins: int) -> "Stars":
        shape, rotations = np.array(system.shape), np.asarray(operations.rotations)
        every = (np.indices(system.shape).reshape(3, -1).T + shape // 2) % shape - shape // 2
        squares = np.sum((every @ (2 * np.pi * np.linalg.inv(system.cell).T)) ** 2, axis=1)
        inside = np.flatnonzero(squares <= 8 * cutoff * (1 + 1e-4))
        waves = every[inside].astype(float)
        # Place values that give each wave its own number, even one turned far out of the grid.
        digits = np.array([8 * shape[1] * shape[2], 4 * shape[2], 2])
        # The first member of each star, and one operation that leads there.
        first, leading = np.full(inside.size, np.inf), np.zeros(inside.size, int)
        distinct = np.unique(rotations, axis=0, return_index=True)[1]
        for i in distinct:
            keys = waves @ (rotations[i] @ digits)
            leading, first = np.where(keys < first, i, leading), np.minimum(keys, first)
        _, members, star, sizes = np.unique(
            first, return_index=True, return_inverse=True, return_counts=True
        )
        complete, allowed = _complete_and_allowed(operations, waves[members], shape)
        angles = 2 * np.pi * np.sum(waves * np.asarray(operations.translations)[leading], axis=1)
        pattern = np.exp(-1j * angles) * (complete / np.sqrt(sizes))[star]
        labels = np.full(len(every), NO_STAR, np.int32)
        patterns = np.zeros((2, len(every)), complex)
        labels[inside], patterns[0, inside] = star, pattern * allowed[0, star]
        patterns[1, inside] = pattern * allowed[1, star] * np.asarray(operations.signs)[leading]
        both = half_grid_places(system.shape)
        return cls(labels[both], patterns[:spins, both])  # pyright: ignore[reportArgumentType]

    def average(self, grid: Grid, fields: Field) -> Field:
        """With or without a leading axis of spins."""
        spectra = grid.fft(fields.reshape(-1, *grid.shape))
        return grid.ifft(self.average_spectra(grid, spectra, grid.size)).reshape(fields.shape)

    @solver_jit
    def is_symmetric(self, grid: Grid, field: Field) -> Flag:
        """Within the plane waves that a density has. The others do not act on the orbitals."""
        spectra = grid.fft(jnp.broadcast_to(field, (len(self.patterns), *grid.shape)))
        misfit = abs(self.average_spectra(grid, spectra, grid.size) - spectra)
        is_small = misfit <= epsilon(spectra) ** 0.5 * abs(spectra).max()
        return jnp.all(is_small | (self.labels[0] == NO_STAR))

    def average_spectra(self, grid: Grid, spectra: Spectrum, count: int) -> Spectrum:
        """The first axis is the spin's. There are at most `count` stars."""

        def one(pattern: Array, spectrum: Spectrum) -> Spectrum:
            spectrum = scale(grid.multiplicity / 2, spectrum)
            along = pattern.conj() * jnp.stack([spectrum, spectrum.conj()])
            sums = jax.ops.segment_sum(along.ravel(), self.labels.ravel(), count, mode="drop")
            return pattern[0] * sums.at[self.labels[0]].get(mode="fill", fill_value=0)

        patterns = self.patterns.astype(spectra.dtype)
        if len(spectra) == 1:
            return one(patterns[0], spectra[0])[None]
        up, down = spectra
        total, spin = one(patterns[0], up + down), one(patterns[1], up - down)
        return jnp.stack([total + spin, total - spin]) / 2


def half_grid_places(shape: Shape) -> Int[np.ndarray, "2 nx ny mz"]:
    """Of G and of -G in the flattened whole grid, for each G on the half grid of a real FFT."""
    half = np.indices((*shape[:2], shape[2] // 2 + 1))
    return np.stack([np.ravel_multi_index(s * half, shape, "wrap") for s in (1, -1)])


def _complete_and_allowed(operations: Operations, waves: np.ndarray, shape: np.ndarray) -> Any:
    """For the star of each wave: whether it fits in the grid, and is not extinct for each field."""
    complete, allowed = np.ones(len(waves), bool), np.ones((2, len(waves)), bool)
    for rotation, translation, sign in zip(
        operations.rotations, operations.translations, operations.signs, strict=True
    ):
        turned = waves @ rotation
        complete &= np.all(2 * abs(turned) < shape, axis=1)
        fixed = np.flatnonzero(np.all(turned == waves, axis=1))
        phases = np.exp(2j * math.pi * (waves[fixed] @ translation))
        allowed[:, fixed] &= abs(np.outer([1, sign], phases) - 1) < 1e-2
    return complete, allowed


def _space_group(cell: np.ndarray, fractional: np.ndarray, symbols: Any) -> Any:
    with needs_extra("symmetry"):
        import spglib

    crystal: Any = cell, fractional, np.unique(symbols, return_inverse=True)[1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about how it reports errors
        found = spglib.get_symmetry(crystal, _PRECISION)
    if found is None:
        raise ValueError("spglib cannot find the symmetry of this structure. Turn `symmetry` off.")
    return found["rotations"], found["translations"]


def _images(fractional: np.ndarray, rotations: np.ndarray, translations: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    moved = fractional @ rotations.mT + translations[:, None]
    return np.asarray(KDTree(fractional % 1 % 1, boxsize=1).query(moved % 1 % 1)[1])
