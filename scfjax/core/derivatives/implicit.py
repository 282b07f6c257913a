"""Derivative rules for results that a loop has already computed.

Each function returns the value that it is given, and traces nothing more unless a derivative is
taken. The functions passed to them must not close over tracers.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ..algebra import tree
from .linear_maps import tangent_of
from .rules import with_derivative

T = TypeVar("T")
Inverse = Callable[[Callable[[T], T], T], T]
"""Takes a linear map and a right-hand side, and returns the answer."""


def stationary_point(
    energy: Callable[[T, Any], Any],
    point: T,
    params: PyTree,
    inverse: Callable[[T, Any], Inverse[T]],
) -> T:
    """Give `point`, where `energy(point, params)` has no slope, its derivative by `params`.

    `inverse(point, params)` makes the solver for the Hessian.
    """
    slope = jax.grad(energy)

    def rule(point: T, params: Any, change: Any) -> T:
        push = tangent_of(lambda p: slope(point, p), params, change)
        _, hessian = jax.linearize(lambda y: slope(y, params), point)
        solve = inverse(*tree.stop_gradient((point, params)))
        step = lax.custom_linear_solve(hessian, push, solve, symmetric=True)
        return jax.tree.map(jnp.negative, step)

    return with_derivative(point, params, rule)


def known_value(
    value: T, function: Callable[[Any, Any], T], y: PyTree, params: PyTree, *, stationary: bool
) -> T:
    """`function(y, params)`, which is `value`.

    If it is `stationary` in `y`, as an energy is at its minimum, the first derivative leaves `y`
    out, and so needs no linear solve.
    """

    def rule(_: T, inputs: Any, change: Any) -> T:
        if stationary:
            return tangent_of(lambda p: function(inputs[0], p), inputs[1], change[1])
        return tangent_of(lambda both: function(*both), inputs, change)

    return with_derivative(value, (y, params), rule)
