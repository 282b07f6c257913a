"""Each atom's share of the magnetisation."""

import itertools

import numpy as np
from jaxtyping import Float

from ...planewave import System
from ...planewave.grid import Field


def atomic_moments(system: System, density: Field) -> Float[np.ndarray, " atoms"]:
    """Up minus down electrons on the points that are nearest to each atom. They sum to the cell's.

    A point that is as near to several atoms is shared among them.
    """
    from scipy.spatial import KDTree

    count, cell = len(system.symbols), np.asarray(system.cell)
    if np.ndim(density) == 3:
        return np.zeros(count)
    points = (np.indices(system.shape).reshape(3, -1).T / system.shape) @ cell
    shifts = np.array(list(itertools.product(range(-2, 3), repeat=3)))[:, None]
    images = (np.asarray(system.positions) @ np.linalg.inv(cell) % 1 + shifts) @ cell
    distances, nearest = map(np.asarray, KDTree(images.reshape(-1, 3)).query(points, k=8))
    tied = distances < distances[:, :1] + 1e-6
    spin = np.ravel(density[0] - density[1]) * abs(np.linalg.det(cell)) / len(points)
    shares = tied * (spin / tied.sum(1))[:, None]
    return np.bincount(nearest.ravel() % count, shares.ravel(), count)
