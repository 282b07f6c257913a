"""The default minimiser. `base.py` has the step that it shares with the others."""

from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp

from ...core.algebra import Ring, cast
from ...core.scalars import Real
from ...planewave.grid import Field
from .. import vacuum
from ..functional import Problem
from ..preconditioners import AbstractPreconditioner, default_preconditioner
from ..preconditioners.base import Inverse
from ..search import Search
from ..search.wolfe import WolfeConditions
from ..sphere import Point
from .lbfgs import AbstractLBFGS

T = TypeVar("T")


class _DefaultInFloat32(AbstractPreconditioner):
    """The `default_preconditioner` of the problem, in single precision."""

    def prepare(self, problem: Problem) -> Any:
        return _to_float32(default_preconditioner(problem).prepare(problem))

    def update(self, problem: Problem, point: Point, prepared: Any) -> tuple[Any, Real]:
        return default_preconditioner(problem).update(*_to_float32((problem, point)), prepared)

    def at(self, problem: Problem, point: Point, prepared: Any) -> tuple[Inverse, Real]:
        inverse, setup = default_preconditioner(problem).at(
            *_to_float32((problem, point)), prepared
        )
        return lambda vector: cast(inverse(_to_float32(vector)), vector.dtype), setup


def _to_float32(value: T) -> T:
    return cast(value, jnp.float32)


class Auto(AbstractLBFGS):
    """The default: L-BFGS, preconditioned by the functional's response and Hartree screening.

    It starts from a uniform density, or from overlapping atoms if the cell has vacuum.
    Directions are found in float32, since their rounding shrinks with the gradient. φ, the energy
    and the gradient keep the system's precision.
    """

    preconditioner: AbstractPreconditioner
    history: int = eqx.field(static=True)
    search: Search

    def __init__(self) -> None:
        self.preconditioner = _DefaultInFloat32()
        self.history = 6
        self.search = WolfeConditions().on_arc()

    def start(self, problem: Problem) -> tuple[Field, Real]:
        return vacuum.starting_point(problem)

    def init_memory(self, phi: Field) -> Ring:
        return super().init_memory(_to_float32(phi))
