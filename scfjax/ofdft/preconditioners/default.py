"""Which preconditioner `Auto` and the implicit derivatives take."""

from ..functional import Problem
from .base import AbstractPreconditioner
from .graded import Graded
from .screened import Response, Screened

# Points along an axis: 18 Å at the default cutoff. In a shorter cell no wave is long enough for
# screening to pay, so it is not even compiled.
_LONG = 72


def default_preconditioner(problem: Problem) -> AbstractPreconditioner:
    """`Screened` for a long cell or for spin, and otherwise `Response`; `Graded` if need be."""
    simple = max(problem.grid.shape) <= _LONG and problem.electrons.size == 1
    plain = Response() if simple else Screened()
    return Graded(plain) if getattr(problem.terms["kinetic"], "uses_laplacian", 0) else plain
