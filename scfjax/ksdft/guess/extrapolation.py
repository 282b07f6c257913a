"""A start from the solutions at past geometries."""

import math
from typing import NamedTuple

import numpy as np

from ...core.algebra import tree
from ...core.outcome import Solution
from ...planewave.extrapolation import Path, volume
from ..basis.plane_waves import Basis
from ..model import M, Model
from .superposition import overlapping_atoms

_SPARE_WAVES = 1.15  # room for a cell to grow by this much before a solve is compiled again
_SETS = 4  # of orbitals, which take far more memory than densities
_FILLED = 1e-3  # A band that holds less is too rough to be extrapolated.


class Past(NamedTuple):
    """The solutions at the latest geometries, newest first.

    Attributes:
        path: Its fields are the bonds' densities, ρ less the free atoms, times the cell's volume.
        orbitals: Each set with its plane waves, as far back as k-points and bands are the same.
        occupations: Those of the latest set.
    """

    path: Path = Path()
    orbitals: tuple[tuple[Basis, np.ndarray], ...] = ()
    occupations: np.ndarray = np.zeros(())

    def extended(self, model: Model, solution: Solution) -> "Past":
        bonds = (solution.value - np.asarray(overlapping_atoms(model))) * volume(model.system)
        path, bands = self.path.extended(model.system, solution, bonds), solution.aux
        is_alike = self._has_kpoints_of(model) and bands.occupations.shape == self.occupations.shape
        older = self.orbitals if is_alike else ()
        return Past(path, ((model.basis, bands.orbitals), *older)[:_SETS], bands.occupations)

    def extrapolate(self, new: M) -> tuple[M, np.ndarray, np.ndarray | None]:
        """The new problem in arrays of the old size if they serve, its density, and its orbitals.

        The free atoms' density moves with them, and the bonds' is extrapolated (Alfè, 1999).
        """
        bonds = self.path.field_at(new.system) / volume(new.system)
        density = np.asarray(overlapping_atoms(new)) + bonds
        _, _, bands, had = self.orbitals[0][1].shape
        if not new.has_fixed_bands:
            new = tree.replace(new, num_bands=min(bands, new.basis.fewest))
        if not self._has_kpoints_of(new):
            return new, density, None
        needs = new.basis.present.shape[1]
        waves = had if needs <= had else math.ceil(_SPARE_WAVES * needs)
        new = tree.replace(new, basis=new.basis.pad_to(len(new.basis.kpoints), waves))
        return new, density, self._orbitals_at(new)

    def _orbitals_at(self, new: Model) -> np.ndarray:
        weights = self.path.weights(new.system, len(self.orbitals))
        sets = (_transfer_orbitals(orbitals, old, new.basis) for old, orbitals in self.orbitals)
        latest = next(sets)
        older = zip(weights[1:], sets, strict=False)
        change = sum(weight * (_align(own, latest) - latest) for weight, own in older)
        return latest + (self.occupations > _FILLED)[..., None] * change

    def _has_kpoints_of(self, model: Model) -> bool:
        return any(np.array_equal(old.kpoints, model.basis.kpoints) for old, _ in self.orbitals)


def _align(orbitals: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The unitary mixture of the bands that is nearest to `target`."""
    left, _, right = np.linalg.svd(target @ orbitals.conj().swapaxes(-1, -2), full_matrices=False)
    return left @ right @ orbitals


def _transfer_orbitals(orbitals: np.ndarray, old: Basis, new: Basis) -> np.ndarray:
    moved = np.zeros((*orbitals.shape[:3], new.present.shape[1]), orbitals.dtype)
    for k, (here, there) in enumerate(zip(old.present, new.present, strict=True)):
        keys = old.flat(old.frequencies[k])[here], new.flat(new.frequencies[k])[there]
        _, sources, targets = np.intersect1d(*keys, return_indices=True)
        moved[:, k][..., targets] = orbitals[:, k][..., sources]
    return moved
