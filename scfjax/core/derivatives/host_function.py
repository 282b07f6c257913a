"""Derivatives of any order, in both modes, of a scalar function that only the host can compute.

The n-th derivative of a scalar is a symmetric form in n directions. Give it all but one, and what
is left is an array like one of the arguments. That one operation is closed under all that JAX does:
its derivative adds a direction, and its transpose swaps a direction with the open place.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..algebra import tree
from .callbacks import call_host
from .primitives import Operation


class Direction(NamedTuple):
    """A change of the argument with this number."""

    argument: int
    change: Any


class HostFunction(abc.ABC):
    """A smooth scalar function of a few arrays."""

    label: str
    """Says what it computes."""

    @abc.abstractmethod
    def derivative(self, point: list[np.ndarray], by: int, along: list[Direction]) -> np.ndarray:
        """The gradient by one argument, differentiated along each direction."""

    def vanishes(self, arguments: tuple[int, ...]) -> bool:
        """Whether the derivative by these arguments is zero, so that the host need not be asked."""
        return False


def host_derivative(function: HostFunction, point: Any, by: int, *along: Direction) -> Array:
    """`function.derivative`, for traced arrays."""
    changes, arguments = (d.change for d in along), tuple(d.argument for d in along)
    return _host_derivative(*point, *changes, function=function, by=by, arguments=arguments)[0]


def _point_and_directions(
    arrays: Any, arguments: tuple[int, ...]
) -> tuple[list[Any], list[Direction]]:
    count = len(arrays) - len(arguments)
    return list(arrays[:count]), list(map(Direction, arguments, arrays[count:]))


@Operation
def _host_derivative(*arrays: Array, function: Any, by: int, arguments: Any) -> list[Array]:
    if function.vanishes((by, *arguments)):
        return [jnp.zeros_like(arrays[by])]

    def on_host(*arrays: np.ndarray) -> list[np.ndarray]:
        point, along = _point_and_directions(arrays, arguments)
        if all(direction.change.any() for direction in along):
            return [function.derivative(point, by, along)]
        return [np.zeros_like(point[by])]

    label = f"{function.label} {by} {arguments}"
    return call_host(on_host, [arrays[by].shape], *arrays, label=label)


@_host_derivative.def_jvp
def _one_more_direction(primals: Any, tangents: Any, function: Any, by: int, arguments: Any) -> Any:
    (point, along), (moves, turns) = (
        _point_and_directions(primals, arguments),
        _point_and_directions(tangents, arguments),
    )
    sets = [[*along, Direction(*move)] for move in enumerate(moves)]
    sets += [[*along[:i], *along[i + 1 :], turn] for i, turn in enumerate(turns)]
    terms = [host_derivative(function, point, by, *s) for s in sets if s[-1].change is not None]
    return [host_derivative(function, point, by, *along)], [tree.total(terms)]


@_host_derivative.def_transpose
def _swap_direction(cotangent: Array, arrays: Any, function: Any, by: int, arguments: Any) -> Array:
    point, along = _point_and_directions(arrays, arguments)
    (wanted,) = (d.argument for d in along if d.change is None)
    known = (d for d in along if d.change is not None)
    return host_derivative(function, point, wanted, *known, Direction(by, cotangent))
