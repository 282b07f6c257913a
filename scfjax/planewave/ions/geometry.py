"""Checks on a concrete structure, made on the host before anything is allocated."""

import itertools
from collections.abc import Sequence

import numpy as np

CLOSEST_APPROACH = 0.75  # bohr; about half the bond length of H2


def plane_spacings(cell: np.ndarray) -> np.ndarray:
    """The distance between each pair of opposite faces."""
    return 1 / np.linalg.norm(np.linalg.inv(cell), axis=0)


def check_cell(cell: np.ndarray) -> None:
    if not np.all(np.isfinite(cell)):
        raise ValueError("The cell holds NaN or infinity.")
    volume = abs(np.linalg.det(cell))
    if volume <= 1e-6 * np.prod(np.linalg.norm(cell, axis=1)):
        raise ValueError(
            f"The cell is singular: its volume is {volume:.3g} bohr³. It needs three independent "
            "lattice vectors, for a molecule or a slab too."
        )
    if (thinnest := plane_spacings(cell).min()) < CLOSEST_APPROACH / 4:
        raise ValueError(f"The cell is nearly singular: it is only {thinnest:.3g} bohr thick.")


def check_positions(cell: np.ndarray, positions: np.ndarray, symbols: Sequence[str]) -> None:
    from scipy.spatial import KDTree

    if (bad := np.flatnonzero(~np.isfinite(positions).all(axis=1))).size:
        raise ValueError(f"The position of atom {bad[0]} ({symbols[bad[0]]}) is NaN or infinite.")
    fractional = positions @ np.linalg.inv(cell) % 1
    margin = CLOSEST_APPROACH / plane_spacings(cell)
    shifts = itertools.product(*(range(-m, m + 1) for m in np.ceil(margin).astype(int)))
    images = fractional + np.array(list(shifts))[:, None]
    near = np.all((images > -margin) & (images < 1 + margin), axis=-1)
    owners = np.nonzero(near)[1]
    # Each atom's nearest point is itself.
    distances, found = KDTree(images[near] @ cell).query(fractional @ cell, k=2)
    i = int(np.argmin(np.asarray(distances)[:, 1]))
    if (gap := np.asarray(distances)[i, 1]) < CLOSEST_APPROACH:
        j = next((int(k) for k in owners[np.asarray(found)[i]] if k != i), i)
        raise ValueError(
            f"Atoms {i} ({symbols[i]}) and {j} ({symbols[j]}) overlap: they, or their periodic "
            f"images, are {gap:.3g} bohr apart, and the limit is {CLOSEST_APPROACH} bohr."
        )
