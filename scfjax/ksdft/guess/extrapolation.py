"""A start from the solution at a nearby geometry."""

import math

import numpy as np

from ...core.algebra import tree
from ...core.outcome import Solution
from ..basis.plane_waves import Basis
from ..model import M
from .superposition import free_atoms, initial_density

_SPARE_WAVES = 1.15  # room for a cell to grow by this much before a solve is compiled again


def extrapolate_density(
    old: M, solution: Solution, new: M
) -> tuple[M, np.ndarray, np.ndarray | None]:
    """The new problem in arrays of the old size if they serve, its density, and its orbitals.

    The free atoms' density moves with them, and the bonds' stays (Alfè, 1999). Orbitals carry over
    while the k-points are the same.
    """
    before, now = (np.asarray(initial_density(model, free_atoms(model))) for model in (old, new))
    expansion = abs(np.linalg.det(new.system.cell) / np.linalg.det(old.system.cell))
    density = now + (solution.value - before) / expansion
    if not new.has_fixed_bands:
        new = tree.replace(new, num_bands=min(solution.aux.orbitals.shape[2], new.basis.fewest))
    if not np.array_equal(old.basis.kpoints, new.basis.kpoints):
        return new, density, None
    had, needs = old.basis.present.shape[1], new.basis.present.shape[1]
    waves = had if needs <= had else math.ceil(_SPARE_WAVES * needs)
    new = tree.replace(new, basis=new.basis.pad_to(len(new.basis.kpoints), waves))
    return new, density, _transfer_orbitals(solution.aux.orbitals, old.basis, new.basis)


def _transfer_orbitals(orbitals: np.ndarray, old: Basis, new: Basis) -> np.ndarray:
    moved = np.zeros((*orbitals.shape[:3], new.present.shape[1]), orbitals.dtype)
    for k, (here, there) in enumerate(zip(old.present, new.present, strict=True)):
        keys = old.flat(old.frequencies[k])[here], new.flat(new.frequencies[k])[there]
        _, sources, targets = np.intersect1d(*keys, return_indices=True)
        moved[:, k][..., targets] = orbitals[:, k][..., sources]
    return moved
