"""The weights with which the solutions at past geometries best give that at a new one.

As in Alfè (1999), they are those with which the past geometries best give the new geometry. Here
each atom is a Gaussian cloud, and not a point, so that the fit also sees what is not linear in
the moves. For short, even steps along a line it then gives polynomial extrapolation.
"""

import functools
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.algebra import matmul
from ..core.outcome import Solution
from .system import System

_LENGTH = 6
_RIDGE = 0.03  # A larger one makes the density lag behind the atoms, and the energy drift.
_REACH = 1.5  # bohr; over such a move an atom's cloud loses much of its overlap with itself
BOND = 5.0  # bohr; a strain moves an atom's neighbours by this much times itself
_MOST_GAIN = 64.0  # Σ|w|, by which an error may grow. A polynomial through six points has 63.


class Structure(Protocol):
    """A `System`, or another code's cell and positions, in bohr."""

    @property
    def cell(self) -> Any: ...
    @property
    def positions(self) -> Any: ...
    @property
    def symbols(self) -> tuple[str, ...]: ...
    @property
    def shape(self) -> tuple[int, ...]: ...


class Path(NamedTuple):
    """The latest geometries, newest first, with a field and the final residual's norm at each.

    Attributes:
        first_residual: The largest norm that a solve began with, which is that of a fresh start.
    """

    systems: tuple[Structure, ...] = ()
    fields: tuple[np.ndarray, ...] = ()
    residuals: tuple[float, ...] = ()
    first_residual: float = np.finfo(float).tiny

    def extended(self, system: System, solution: Solution, field: np.ndarray) -> "Path":
        """With one more geometry, and without the oldest if it is full."""
        return Path(
            (system, *self.systems)[:_LENGTH],
            (field, *self.fields)[:_LENGTH],
            (float(solution.residual_norm), *self.residuals)[:_LENGTH],
            max(self.first_residual, float(solution.history["residual_norm"][0])),
        )

    def weights(self, new: Structure, most: int = _LENGTH) -> Float[np.ndarray, " past"]:
        """For the `most` latest geometries, or for fewer if errors would grow too much.

        They sum to one. The solutions' errors are a ridge, which favours the latest alone.
        """
        systems, cell = (*self.systems[:most], new), np.asarray(new.cell)
        distances = np.array([[_squared_distance(a, b, cell) for a in systems] for b in systems])
        # The overlaps of the differences from the latest geometry. The last row is the new one's.
        overlaps = (distances[1:, :1] + distances[:1, 1:] - distances[1:, 1:]) / 2
        variances = (_RIDGE * np.array(self.residuals) / self.first_residual) ** 2
        for count in range(len(overlaps) - 1, 0, -1):
            matrix = overlaps[:count, :count] + np.diag(variances[1 : count + 1]) + variances[0]
            older = np.linalg.lstsq(matrix, overlaps[-1, :count], rcond=1e-13)[0]
            weights = np.append(1 - older.sum(), older)
            if abs(weights).sum() <= _MOST_GAIN:
                return weights
        return np.ones(1)

    def field_at(self, new: System) -> np.ndarray:
        terms = (w * field for w, field in zip(self.weights(new), self.fields, strict=False))
        return functools.reduce(np.add, terms)


def is_near(old: Structure, new: Structure) -> bool:
    """Whether the old density is a good start: no atom has moved through the cell by a bohr."""
    if (old.shape, old.symbols) != (new.shape, new.symbols):
        return False
    return bool(np.linalg.norm(moves_and_strain(old, new, np)[0] @ new.cell, axis=1).max() < 1)


def moves_and_strain(old: Any, new: Any, xp: Any = jnp) -> tuple[Array, Array]:
    """Of the atoms through the cell, to the nearest image, in lattice coordinates; and of the cell.

    Each has a `cell` and `positions`. `xp` is NumPy where nothing is traced.
    """
    times = matmul if xp is jnp else np.matmul
    inverse = xp.linalg.inv(old.cell)
    moves = times(new.positions, xp.linalg.inv(new.cell)) - times(old.positions, inverse)
    return moves - xp.round(moves), times(inverse, new.cell) - xp.eye(3, dtype=inverse.dtype)


def volume(system: Structure) -> float:
    return abs(np.linalg.det(system.cell))


def _squared_distance(a: Structure, b: Structure, cell: np.ndarray) -> float:
    """Between an atom's clouds in the two, as a mean over the atoms, with lengths as in `cell`."""
    first, second = (np.linalg.solve(cell, s.cell) for s in (a, b))
    strain = (first @ first.T - second @ second.T) / 2  # to which a rotation adds nothing
    moves = moves_and_strain(a, b, np)[0] @ cell
    squares = np.sum(moves**2, axis=1) + BOND**2 * np.sum(strain**2)
    return -2 * np.mean(np.expm1(-squares / (2 * _REACH**2)))
