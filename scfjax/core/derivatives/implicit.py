"""Derivative rules for results that a loop has already computed.

Each function returns the value that it is given, and traces nothing more unless a derivative is
taken. The functions passed to them must not close over tracers.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ..algebra import tree
from .linear_maps import tangent_of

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

    @eqx.filter_custom_jvp
    def attach(point: T, params: PyTree) -> T:
        return point

    @attach.def_jvp
    def attach_jvp(primals: Any, tangents: Any) -> tuple[T, T]:
        point, params = attach(*primals), primals[1]
        push = tangent_of(lambda p: slope(point, p), params, tangents[1])
        _, hessian = jax.linearize(lambda y: slope(y, params), point)
        solve = inverse(*tree.stop_gradient((point, params)))
        change = lax.custom_linear_solve(hessian, push, solve, symmetric=True)
        return point, jax.tree.map(jnp.negative, change)

    return attach(point, params)


def known_value(
    value: T, function: Callable[[Any, Any], T], y: PyTree, params: PyTree, *, stationary: bool
) -> T:
    """`function(y, params)`, which is `value`.

    If it is `stationary` in `y`, as an energy is at its minimum, the first derivative leaves `y`
    out, and so needs no linear solve.
    """

    @eqx.filter_custom_jvp
    def attach(value: T, y: PyTree, params: PyTree) -> T:
        return value

    @attach.def_jvp
    def attach_jvp(primals: Any, tangents: Any) -> tuple[T, T]:
        _, y, params = primals
        if stationary:
            change = tangent_of(lambda p: function(y, p), params, tangents[2])
        else:
            change = tangent_of(lambda both: function(*both), (y, params), tuple(tangents[1:]))
        return attach(*primals), change

    return attach(value, y, params)
