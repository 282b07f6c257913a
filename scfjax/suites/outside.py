"""Any code on the maps. We count its evaluations and stop it, so all are held to one test."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .maps import LIMIT, TOL, flatten, unflatten
from .scores import Outcome
from .suite import Case

Residual = Callable[[np.ndarray], np.ndarray]
_MISTAKES = (NameError, TypeError, AttributeError, ImportError)  # Any other error is a failure.
_NEARLY = 1e-3
_TOO_LOOSE = (
    f"A code stopped by itself before its residual had a 2-norm of {TOL:g}, which counts as a "
    "failure. Give it a tighter tolerance, or none."
)


class _Finished(BaseException):
    """No `Exception`, which the code might catch."""


def run_outside(code: Callable[[Residual, np.ndarray], Any], case: Case) -> Outcome:
    """It has converged at the first point where it evaluates a residual within the tolerance."""
    problem, count, answer = case.problem(), 0, None
    compiled = jax.jit(lambda x: flatten(problem.residual(unflatten(x, problem.y0))))
    start = np.array(flatten(problem.y0))

    def residual(x: np.ndarray) -> np.ndarray:
        nonlocal count, answer
        if answer is not None or count == LIMIT:
            raise _Finished
        if np.shape(x) != start.shape:
            raise TypeError(
                f"The residual takes the start's shape {start.shape}, not {np.shape(x)}."
            )
        with jax.enable_x64(True):  # The code may call from another thread.
            value = np.array(compiled(np.asarray(x, float)))
        count += 1
        if np.linalg.norm(value) <= TOL:
            answer = np.array(x)
            raise _Finished
        return value

    with contextlib.suppress(_Finished), np.errstate(all="ignore"):
        try:
            last = code(residual, start.copy())
            if np.shape(last := getattr(last, "x", last)) == start.shape:
                norm = np.linalg.norm(residual(last))  # It may not have evaluated this point.
                if norm < _NEARLY:
                    warnings.warn(_TOO_LOOSE, stacklevel=3)
        except Exception as error:
            if isinstance(error, _MISTAKES) or count == 0:
                raise
            warnings.warn(f"A code raised {error!r}, which counts as a failure.", stacklevel=3)
    return Outcome.of(case, answer is not None, answer, count)
