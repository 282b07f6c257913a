"""The inverse Hessian of limited-memory BFGS, by the two-loop recursion (Nocedal, 1980)."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jaxtyping import Array

from ..algebra import divide
from ..algebra.tree import dot
from ..control import while_loop
from ..scalars import Count, Scalar

T = TypeVar("T")


def two_loops(
    pair: Callable[[Count], tuple[Array, Array, Scalar]],
    count: Count,
    most: int,
    first_inverse: Callable[[Array], tuple[Array, T]],
    force: Array,
) -> tuple[Array, T]:
    """The step for a force.

    Args:
        pair: For an age, with 0 for the newest: a step s, its change y of the gradient, and s·y.
        count: The pairs to use.
        most: A bound on that.
        first_inverse: Applies the matrix that the pairs update. Its second output is passed on.
        force: Minus the gradient.
    """

    def backward(carry: Any) -> Any:
        age, vector, weights = carry
        s, y, curvature = pair(age)
        weight = divide(dot(s, vector), curvature)
        return age + 1, vector - weight * y, weights.at[age].set(weight)

    def forward(carry: Any) -> Any:
        age, vector = carry[0] - 1, carry[1]
        s, y, curvature = pair(age)
        return age, vector + (weights[age] - divide(dot(y, vector), curvature)) * s

    start = jnp.int32(0), force, jnp.zeros(most, force.dtype)
    _, rest, weights = while_loop(lambda carry: carry[0] < count, backward, start, most)
    step, extra = first_inverse(rest)
    return while_loop(lambda carry: carry[0] > 0, forward, (count, step), most)[1], extra
