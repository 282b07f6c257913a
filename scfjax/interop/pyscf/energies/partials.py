"""The partial derivatives of an energy Φ(D, x) by the density matrix and the nuclei.

A subclass supplies Φ, ∂Φ/∂D and ∂²Φ/∂D². If PySCF has derivative integrals for it, it also supplies
∂Φ/∂x, ∂²Φ/∂x∂D and ∂²Φ/∂x². All else comes from central differences of those.
"""

import abc
import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ....core.derivatives import Direction, HostFunction

DENSITY, POSITIONS = 0, 1
_DENSITY_STEP, _POSITION_STEP = 1e-4, 2e-3  # in the norm of D, and in bohr
_OUTER_STEP = 1e-2  # bohr, for a difference of differences, which has far more rounding


@dataclasses.dataclass(frozen=True)
class Partials(HostFunction):
    degree: ClassVar[int | None] = None
    """In D, if Φ is a homogeneous polynomial of it."""

    @abc.abstractmethod
    def value_and_slope(self, density: np.ndarray, x: np.ndarray) -> tuple[Any, np.ndarray]:
        """Φ and ∂Φ/∂D."""

    def response(self, density: np.ndarray, x: np.ndarray, change: np.ndarray) -> np.ndarray:
        """∂²Φ/∂D² along `change`."""
        return _along(lambda d: self.value_and_slope(d, x)[1], density, change, DENSITY)

    def gradient(self, density: np.ndarray, x: np.ndarray) -> np.ndarray:
        """∂Φ/∂x."""
        return _by_each(lambda y: self.value_and_slope(density, y)[0], x)

    def jacobian(self, density: np.ndarray, x: np.ndarray) -> np.ndarray:
        """∂²Φ/∂x∂D, with the two axes of x first."""
        return _by_each(lambda y: self.value_and_slope(density, y)[1], x)

    def hessian(self, density: np.ndarray, x: np.ndarray) -> np.ndarray:
        """∂²Φ/∂x², with the axes of x twice."""
        return _by_each(lambda y: self.gradient(density, y), x, _OUTER_STEP)

    def vanishes(self, arguments: tuple[int, ...]) -> bool:
        return self.degree is not None and arguments.count(DENSITY) > self.degree

    def derivative(self, point: list[np.ndarray], by: int, along: list[Direction]) -> np.ndarray:
        density, x = point
        changes, moves = ([d.change for d in along if d.argument == i] for i in range(2))
        if changes and len(changes) + (by == DENSITY) == self.degree:
            density = changes.pop()  # the highest derivative is the same at every D
        return self._derivative(density, x, by, changes, moves)

    def _derivative(self, density: Any, x: Any, by: int, changes: Any, moves: Any) -> np.ndarray:
        orders = len(changes) + (by == DENSITY), len(moves) + (by == POSITIONS)
        match orders:
            case (1, 0):
                return self.value_and_slope(density, x)[1]
            case (2, 0):
                return self.response(density, x, changes[0])
            case (0, 1):
                return self._cached_call(self.gradient, density, x)
            case (0, 2):
                return np.tensordot(self._cached_call(self.hessian, density, x), moves[0])
            case (1, 1) if moves:
                return np.tensordot(moves[0], self._cached_call(self.jacobian, density, x))
            case (1, 1):
                jacobian = self._cached_call(self.jacobian, density, x)
                return np.tensordot(jacobian, changes[0], density.ndim)
            case _ if moves:
                *rest, move = moves
                return _along(
                    lambda y: self._derivative(density, y, by, changes, rest), x, move, POSITIONS
                )
            case _:
                *rest, change = changes
                return _along(
                    lambda d: self._derivative(d, x, by, rest, []), density, change, DENSITY
                )

    @cached_property
    def _latest(self) -> dict[str, tuple[bytes, np.ndarray]]:
        return {}

    def _cached_call(self, method: Any, density: np.ndarray, x: np.ndarray) -> np.ndarray:
        """`jax.hessian` asks for the same array once for each direction."""
        name, key = method.__name__, density.tobytes() + x.tobytes()
        if self._latest.get(name, (None,))[0] != key:
            self._latest[name] = key, method(density, x)
        return self._latest[name][1]


def _along(
    function: Callable[[Any], Any],
    point: Any,
    direction: Any,
    argument: int,
    move: float = _POSITION_STEP,
) -> Any:
    """A central difference: of second order for D, and of fourth for x."""
    size = np.linalg.norm(direction)

    def secant(step: float) -> Any:
        change = step / size * direction
        return (function(point + change) - function(point - change)) * (size / (2 * step))

    if argument == DENSITY:
        return secant(_DENSITY_STEP)
    return (4 * secant(move) - secant(2 * move)) / 3


def _by_each(
    function: Callable[[np.ndarray], Any], x: np.ndarray, move: float = _POSITION_STEP
) -> np.ndarray:
    units = np.eye(x.size).reshape(-1, *x.shape)
    slopes = np.array([_along(function, x, unit, POSITIONS, move) for unit in units])
    return slopes.reshape(x.shape + slopes.shape[1:])
