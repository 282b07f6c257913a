"""What a minimiser is given to choose a direction from, and what it gives back."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from ...core.scalars import Count, Flag, Real, Scalar
from ...planewave.grid import Field
from ..sphere import Point


class Neighbourhood(eqx.Module):
    """A point that has just been accepted, and what is known of the energy around it.

    Attributes:
        point: The point.
        precondition: Applies M⁻¹ to a vector, and returns the result and the FFTs it took.
        hessian: Applies δ²E/δφ², if the minimiser `needs_hessian`.
        fresh: Whether to forget the past: at the start, and after a failed search.
        stretch: The last accepted angle over the one first tried.
    """

    point: Point
    precondition: Callable[[Field], tuple[Field, Real]]
    hessian: Callable[[Field], Field] | None
    fresh: Flag
    stretch: Scalar


class Direction(eqx.Module):
    """A proposed change of φ, what to remember of it, and what it cost."""

    vector: Field
    memory: Any
    num_ffts: Real
    num_inner: Count | int = 0


Local = Neighbourhood  # its name in scfjax 0.1
