"""Meshes of k-points (Monkhorst and Pack, 1976), their spellings, and their irreducible points.

Points are in reciprocal lattice coordinates, and a rotation R takes k to kR.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from ...core.checks import require_count, require_range
from ...planewave import BOHR
from ...planewave.grid import Shape
from ...planewave.ions.geometry import plane_spacings

Points = Float[np.ndarray, "*batch 3"]
Rotations = Int[np.ndarray, "rotations 3 3"]
KPoints = Sequence[int] | Mapping[str, Any] | float | Sequence[Sequence[float]] | ArrayLike

_PRECISION = 1e-4  # of a step
_IDENTITY = np.eye(3, dtype=int)[None]


class KMesh(NamedTuple):
    """The points (n + `shifts`)/`sizes`, for whole n from 0. Indices count in C's order of n."""

    sizes: Shape
    shifts: tuple[float, ...] = (0.0, 0.0, 0.0)

    @property
    def num_points(self) -> int:
        return math.prod(self.sizes)

    def points(self) -> Points:
        return (np.indices(self.sizes).reshape(3, -1).T + self.shifts) / self.sizes

    def locate(self, points: Points) -> Int[np.ndarray, "*batch"]:
        """The index of each point, which must be on the mesh."""
        steps = np.rint(points * self.sizes - self.shifts).astype(int) % self.sizes
        return steps @ np.array([self.sizes[1] * self.sizes[2], self.sizes[2], 1])

    def contains(self, points: Points) -> Bool[np.ndarray, "*batch"]:
        steps = points * self.sizes - self.shifts
        return abs(steps - np.rint(steps)).max(-1) < _PRECISION

    def is_kept_by(self, rotations: Rotations) -> Bool[np.ndarray, " rotations"]:
        """One point and its three neighbours decide."""
        corner = (np.eye(4, 3) + self.shifts) / self.sizes
        return np.asarray(self.contains(corner @ rotations).all(1))

    def group(self, rotations: Rotations | None = None) -> Rotations:
        """Those among ±R that keep the mesh. The sign is that of time reversal."""
        rotations = _IDENTITY if rotations is None else rotations
        both = np.unique(np.concatenate([rotations, -rotations]), axis=0)
        return both[self.is_kept_by(both)]

    def first_of_stars(self, rotations: Rotations | None = None) -> Int[np.ndarray, " points"]:
        """For each point k, the lowest index among all ±kR."""
        points = self.points()
        images = (self.locate(points @ rotation) for rotation in self.group(rotations))
        return functools.reduce(np.minimum, images)

    def irreducible(
        self, rotations: Rotations | None = None
    ) -> tuple[Points, Int[np.ndarray, " k"]]:
        """One point of each star, and the number of points in it."""
        kept, counts = np.unique(self.first_of_stars(rotations), return_counts=True)
        points = self.points()[kept]
        return points - np.round(points), counts


def as_mesh(
    given: KPoints | KMesh,
    cell: Float[np.ndarray, "3 3"],
    periodic: ArrayLike = True,
    name: str = "kpoints",
) -> KMesh:
    """From any of ASE's spellings, but three sizes alone give a mesh through Γ.

    As in ASE, a density is in points per 1/Å. The cell is in bohr.
    """
    if isinstance(given, KMesh):
        return given
    if isinstance(given, Real) and not isinstance(given, bool):
        given = {"density": given}
    if isinstance(given, Mapping):
        return _from_dictionary(given, cell, np.broadcast_to(periodic, 3), name)
    if np.asarray(given, object).ndim == 2:
        return _from_points(np.asarray(given, float), name)
    return KMesh(_as_sizes(given, name))


def _as_sizes(sizes: Any, name: str) -> Shape:
    if np.asarray(sizes, object).shape != (3,):
        raise ValueError(
            f"`{name}` must be three sizes, a dictionary with a `size` or a `density`, or the "
            f"points of a mesh; got {sizes!r}."
        )
    for size in sizes:
        require_count(name, size)
    return int(sizes[0]), int(sizes[1]), int(sizes[2])


def _from_dictionary(
    words: Mapping[str, Any], cell: np.ndarray, periodic: np.ndarray, name: str
) -> KMesh:
    size, density, gamma, even = (words.get(key) for key in ("size", "density", "gamma", "even"))
    if words.keys() - {"size", "density", "gamma", "even"} or (size is None) == (density is None):
        raise ValueError(
            f"`{name}` takes either a `size` or a `density`, and with it `gamma` and `even`; got "
            f"{dict(words)!r}. There are no band paths."
        )
    if density is not None:
        require_range(f"{name}['density']", density)
        # Rounding must not give equivalent axes different sizes.
        wanted = np.round(2 * math.pi * density / (BOHR * plane_spacings(cell)), 6)
        size = [max(math.ceil(n), 1) if on else 1 for n, on in zip(wanted, periodic, strict=True)]
    sizes, shifts = list(_as_sizes(size, name)), [0.0] * 3
    for axis in range(3):
        if even is not None and periodic[axis]:
            sizes[axis] += sizes[axis] % 2 == bool(even)
        # Monkhorst and Pack's mesh has Γ if its size is odd.
        has_gamma = sizes[axis] % 2 if gamma is None or not periodic[axis] else gamma
        shifts[axis] = 0.0 if has_gamma else 0.5
    return KMesh(_as_sizes(sizes, name), tuple(shifts))


def _from_points(points: np.ndarray, name: str) -> KMesh:
    if points.shape[1] == 3 and points.size and np.isfinite(points).all():
        along = np.sort((points - points[0] + 1e-5) % 1, axis=0)
        sizes = _as_sizes(1 + np.sum(np.diff(along, axis=0) > 1e-5, axis=0), name)
        steps = points[0] * sizes
        halves = np.rint(2 * steps) / 2
        shifts = np.where(abs(steps - halves) < _PRECISION, halves, steps) % 1
        mesh = KMesh(sizes, tuple(shifts.tolist()))
        is_whole = len(np.unique(mesh.locate(points))) == len(points) == mesh.num_points
        if is_whole and mesh.contains(points).all():
            return mesh
    raise ValueError(
        f"The points in `{name}` must be one point or a whole mesh, with any shift, in reciprocal "
        "lattice coordinates. There are no weights, and no band paths."
    )
