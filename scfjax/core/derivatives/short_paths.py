"""An unrolled derivative converges along with the solve, so its start must not be too near."""

from typing import Any, TypeVar

import jax.numpy as jnp

from ..algebra import tree
from ..outcome import Solution
from ..scalars import Real
from .refusal import refuse_derivative

T = TypeVar("T")

_LEAST_FALL = 100  # of the residual; the derivative's error falls about as far
_NO_STEPS = (
    f"The solve started at its solution, or within {_LEAST_FALL} times `tol` of it, so Unrolled "
    "has too few steps for a derivative. Use Implicit, a smaller `tol`, or another start."
)


def refuse_short_path(outputs: T, solution: Solution, tol: Real, inputs: Any) -> T:
    """`outputs`, with no derivative if the solve converged and was never far from that."""
    short = solution.converged & ~jnp.any(solution.history["residual_norm"] > _LEAST_FALL * tol)
    return tree.where(short, refuse_derivative(outputs, inputs, _NO_STEPS), outputs)
