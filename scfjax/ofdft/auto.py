"""The default minimiser."""

from typing import Any

import equinox as eqx

from ..core.scalars import Real
from ..planewave.grid import Field
from . import vacuum
from .functional import Problem
from .lbfgs import AbstractLBFGS
from .preconditioners import AbstractPreconditioner, Response, Screened
from .preconditioners.base import Inverse
from .preconditioners.graded import Graded
from .search import AbstractSearch, Wolfe
from .sphere import Point

# Points along an axis: 18 Å at the default cutoff. In a shorter cell no wave is long enough for
# screening to pay, so it is not even compiled.
_LONG = 72


class BySize(AbstractPreconditioner):
    """`Screened` for a long cell or for spin, and otherwise `Response`; `Graded` if need be."""

    def _choice(self, problem: Problem) -> AbstractPreconditioner:
        simple = max(problem.grid.shape) <= _LONG and problem.electrons.size == 1
        plain = Response() if simple else Screened()
        return Graded(plain) if getattr(problem.terms["kinetic"], "uses_laplacian", 0) else plain

    def prepare(self, problem: Problem) -> Any:
        return self._choice(problem).prepare(problem)

    def update(self, problem: Problem, point: Point, prepared: Any) -> tuple[Any, Real]:
        return self._choice(problem).update(problem, point, prepared)

    def at(self, problem: Problem, point: Point, prepared: Any) -> tuple[Inverse, Real]:
        return self._choice(problem).at(problem, point, prepared)


class Auto(AbstractLBFGS):
    """The default: L-BFGS, preconditioned by the functional's response and Hartree screening.

    It starts from a uniform density, or from overlapping atoms if the cell has vacuum.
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
