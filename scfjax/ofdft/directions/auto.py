"""The default minimiser."""

from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp

from ...core.algebra import Ring, cast
from ...core.scalars import Real
from ...planewave.grid import Field
from .. import vacuum
from ..functional import Problem
from ..preconditioners import AbstractPreconditioner, Response, Screened
from ..preconditioners.base import Inverse
from ..preconditioners.graded import Graded
from ..search import AbstractSearch, Wolfe
from ..sphere import Point
from .lbfgs import AbstractLBFGS

# Points along an axis: 18 Å at the default cutoff. In a shorter cell no wave is long enough for
# screening to pay, so it is not even compiled.
_LONG = 72
T = TypeVar("T")


def suited_to(problem: Problem) -> AbstractPreconditioner:
    """`Screened` for a long cell or for spin, and otherwise `Response`; `Graded` if need be."""
    simple = max(problem.grid.shape) <= _LONG and problem.electrons.size == 1
    plain = Response() if simple else Screened()
    return Graded(plain) if getattr(problem.terms["kinetic"], "uses_laplacian", 0) else plain


class BySize(AbstractPreconditioner):
    """The preconditioner that is `suited_to` the problem, in single precision.

    Checkpoints hold the name of this class.
    """

    def prepare(self, problem: Problem) -> Any:
        return _single(suited_to(problem).prepare(problem))

    def update(self, problem: Problem, point: Point, prepared: Any) -> tuple[Any, Real]:
        return suited_to(problem).update(*_single((problem, point)), prepared)

    def at(self, problem: Problem, point: Point, prepared: Any) -> tuple[Inverse, Real]:
        inverse, setup = suited_to(problem).at(*_single((problem, point)), prepared)
        return lambda vector: cast(inverse(_single(vector)), vector.dtype), setup


def _single(value: T) -> T:
    return cast(value, jnp.float32)


class Auto(AbstractLBFGS):
    """The default: L-BFGS, preconditioned by the functional's response and Hartree screening.

    It starts from a uniform density, or from overlapping atoms if the cell has vacuum.
    Directions are found in float32, since their rounding shrinks with the gradient. φ, the energy
    and the gradient keep the system's precision.
    """

    preconditioner: AbstractPreconditioner
    history: int = eqx.field(static=True)
    search: AbstractSearch

    def __init__(self) -> None:
        self.preconditioner = BySize()
        self.history = 6
        self.search = Wolfe()

    def start(self, problem: Problem) -> tuple[Field, Real]:
        return vacuum.starting_point(problem)

    def init_memory(self, phi: Field) -> Ring:
        return super().init_memory(_single(phi))
