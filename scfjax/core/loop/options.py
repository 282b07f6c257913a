"""The options that every solve takes."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypedDict, TypeVar

import equinox as eqx
import jax.numpy as jnp

from ..algebra import (
    default_tolerance,
    epsilon,
    require_full_precision,
    require_supported_precision,
)
from ..checks import require_count, require_instance
from ..derivatives import AbstractAdjoint, Implicit, LinearSolver
from ..outcome import RESULTS, Solution, never_throw
from ..scalars import Real
from ..storage import earlier_state, unfinished_state
from .compiling import is_transformed
from .progress import Progress

P = ParamSpec("P")
T = TypeVar("T")


class SolveOptions(TypedDict, total=False):
    """The keyword arguments that every solve takes.

    Attributes:
        tol: The bound on `residual_norm`. The default fits the family and the floating-point type.
        max_steps: The limit on evaluations, and the length of the history.
        resume: A `Solution` of the same problem and solver that ran out of steps, to go on from.
        warm_start: A `Solution` of a nearby problem by the same solver. The solve starts from its
            value, with what the solver has learned there.
        adjoint: How to differentiate the solve. Default: `Implicit()`.
        throw: Raise if the solve or its derivative fails, as is the default. Otherwise see the
            solution's `result`.
        progress: True to print each step, or a function that takes each step's numbers.
    """

    tol: Real | None
    max_steps: int
    resume: Solution | None
    warm_start: Solution | None
    adjoint: AbstractAdjoint
    throw: bool
    progress: Progress


def default_options(max_steps: int) -> SolveOptions:
    return SolveOptions(
        tol=None,
        max_steps=max_steps,
        resume=None,
        warm_start=None,
        adjoint=Implicit(),
        throw=True,
        progress=False,
    )


def with_solve_options(*, max_steps: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Give a function's `**options` their defaults, and show them in its signature."""
    defaults = default_options(max_steps)

    def decorate(solve: Callable[P, T]) -> Callable[P, T]:
        written = inspect.signature(solve)
        *own, _ = written.parameters.values()
        kind, types = inspect.Parameter.KEYWORD_ONLY, SolveOptions.__annotations__
        shared = [
            inspect.Parameter(n, kind, default=d, annotation=types[n]) for n, d in defaults.items()
        ]
        signature = written.replace(parameters=own + shared)

        @functools.wraps(solve)
        def call(*args: Any, **kwargs: Any) -> T:
            if unknown := kwargs.keys() - signature.parameters.keys():
                raise TypeError(
                    f"{solve.__name__}() has no argument `{min(unknown)}`. It takes "
                    f"{', '.join(signature.parameters)}."
                )
            return solve(*args, **{**defaults, **kwargs})  # pyright: ignore[reportCallIssue]

        call.__signature__ = signature  # pyright: ignore[reportAttributeAccessIssue]
        return call

    return decorate


class Options(eqx.Module):
    """`SolveOptions`, checked, as the compiled solve sees them.

    Attributes:
        stored: The state to go on from, as plain data, or None.
        warm: The state of the `warm_start`, likewise. Only a solve's first state depends on it.
        derivative_throws: Whether a derivative that fails raises. It is False where none can be
            taken, so that a plain call compiles once for both values of `throw`.
    """

    tol: Real
    adjoint: AbstractAdjoint
    stored: Any
    warm: Any
    progress: Progress
    max_steps: int = eqx.field(static=True)
    derivative_throws: bool = eqx.field(static=True)

    @classmethod
    def of(cls, given: Any, like: Any, tolerances: tuple[float, float]) -> "Options":
        """`like` sets the precision, and `tolerances` are the defaults for double and single."""
        require_full_precision("The problem", like)
        require_supported_precision(like)
        require_count("max_steps", given["max_steps"])
        require_instance("adjoint", given["adjoint"], AbstractAdjoint, "scfjax.Implicit()")
        if is_transformed():
            # `vmap` of a `cond` puts `stop_gradient` on the tangents within a derivative's rule.
            # JAX cannot transpose that, and Lineax teaches it to.
            import lineax  # noqa: F401
        return cls(
            default_tolerance(given["tol"], like, *tolerances),
            given["adjoint"],
            unfinished_state(given["resume"]),
            earlier_state(given["warm_start"]),
            given["progress"],
            int(given["max_steps"]),
            bool(given["throw"]) and not never_throw.value and is_transformed(),
        )

    @property
    def implicit(self) -> bool:
        return isinstance(self.adjoint, Implicit)

    def linear_solver(self, solution: Solution) -> LinearSolver:
        """For the implicit derivative of this solution.

        It has one if it converged, or missed only a tolerance that asks for nearly all digits.
        """
        assert isinstance(self.adjoint, Implicit)
        result, norms = solution.result, solution.history["residual_norm"]
        first = norms[jnp.argmax(jnp.isfinite(norms))]
        unfinished = (result == RESULTS.max_steps_reached) | (result == RESULTS.stalled)
        close = unfinished & (solution.residual_norm <= epsilon(norms) ** 0.5 * first)
        solved = solution.converged | (result == RESULTS.precision_limit) | close
        return LinearSolver(self.adjoint, solved, self.derivative_throws)
