"""A start from the solution at a nearby geometry."""

import math

import numpy as np

from ...core.algebra import tree
from ...core.outcome import Solution
from ..basis.plane_waves import Basis
from ..problem import Problem

_SPARE_WAVES = 1.15  # room for a cell to grow by this much before a solve is compiled again


def carried_over(
    old: Problem, solution: Solution, new: Problem
) -> tuple[Problem, np.ndarray, np.ndarray | None]:
    """The new problem in arrays of the old size if they serve, its density, and its orbitals.

    The free atoms' density moves with them, and the bonds' stays (Alfè, 1999). Orbitals carry over
    while the k-points are the same.
    """
    growth = abs(np.linalg.det(new.system.cell) / np.linalg.det(old.system.cell))
    density = np.asarray(new.y0) + (solution.value - np.asarray(old.y0)) / growth
    if new.room is not None:
        new = tree.replace(new, num_bands=min(solution.aux.orbitals.shape[2], new.basis.fewest))
    if not np.array_equal(old.basis.kpoints, new.basis.kpoints):
        return new, density, None
    had, needs = old.basis.present.shape[1], new.basis.present.shape[1]
    waves = had if needs <= had else math.ceil(_SPARE_WAVES * needs)
    new = tree.replace(new, basis=new.basis.padded(waves))
    return new, density, _in_new_waves(solution.aux.orbitals, old.basis, new.basis)


def _in_new_waves(orbitals: np.ndarray, old: Basis, new: Basis) -> np.ndarray:
    moved = np.zeros((*orbitals.shape[:3], new.present.shape[1]), orbitals.dtype)
    for k, (here, there) in enumerate(zip(old.present, new.present, strict=True)):
        keys = old.flat(old.frequencies[k])[here], new.flat(new.frequencies[k])[there]
        _, sources, targets = np.intersect1d(*keys, return_indices=True)
        moved[:, k][..., targets] = orbitals[:, k][..., sources]
    return moved
