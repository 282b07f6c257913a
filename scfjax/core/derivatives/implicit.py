"""Derivatives of a solve."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ..algebra import tree
from ..types import Flag

T = TypeVar("T")
LinearSolve = Callable[[Callable[[Any], Any], Any], tuple[Any, Flag]]


def implicit_root(
    residual: Callable[[T, Any], T],
    root: T,
    params: PyTree,
    solver: Callable[[T, Any], LinearSolve],
    *,
    symmetric: bool,
) -> T:
    """Give `root`, where `residual(root, params) = 0`, its derivative with respect to `params`.

    `solver(root, params)` makes a function that takes a linear map and a right-hand side,
    and returns the answer and whether it succeeded. If it did not, the derivative is NaN.
    Nothing is traced unless a derivative is taken. The functions must not close over tracers.
    """

    @eqx.filter_custom_jvp
    def attach(root: T, params: PyTree) -> T:
        return root

    @attach.def_jvp
    def attach_jvp(primals: Any, tangents: Any) -> tuple[T, T]:
        root, params = attach(*primals), primals[1]
        push = _tangent(lambda p: residual(root, p), params, tangents[1])
        _, jacobian = jax.linearize(lambda y: residual(y, params), root)
        inverse = solver(*tree.stop_gradient((root, params)))

        def solve(matvec: Callable[[T], T], vector: T) -> T:
            answer, success = inverse(matvec, vector)
            return jax.tree.map(lambda x: jnp.where(success, x, jnp.nan), answer)

        change = lax.custom_linear_solve(jacobian, push, solve, solve, symmetric=symmetric)
        return root, jax.tree.map(jnp.negative, change)

    return attach(root, params)


def known_value(
    value: T, function: Callable[[Any, Any], T], y: PyTree, params: PyTree, *, stationary: bool
) -> T:
    """`function(y, params)`, whose `value` the loop has already computed.

    The function runs only for a derivative. If it is `stationary` in `y`, as an energy is at
    its minimum, the first derivative leaves `y` out, and so needs no linear solve.
    """

    @eqx.filter_custom_jvp
    def attach(value: T, y: PyTree, params: PyTree) -> T:
        return value

    @attach.def_jvp
    def attach_jvp(primals: Any, tangents: Any) -> tuple[T, T]:
        _, y, params = primals
        if stationary:
            change = _tangent(lambda p: function(y, p), params, tangents[2])
        else:
            change = _tangent(lambda both: function(*both), (y, params), tuple(tangents[1:]))
        return attach(*primals), change

    return attach(value, y, params)


def flat_where_nonfinite(function: Callable[..., tuple[T, Any]], *args: Any) -> tuple[T, Any]:
    """`function(*args)`, with a derivative of zero if the norm of its first output is not finite.

    A solver discards such an evaluation, but zero times an infinite slope would still be NaN.
    """

    @eqx.filter_custom_jvp
    def call(inputs: Any) -> Any:
        return inputs[0](*inputs[1:])

    @call.def_jvp
    def call_jvp(primals: Any, tangents: Any) -> Any:
        moving, fixed, tangent = _varying(primals[0], tangents[0])

        def split(moving: Any) -> Any:
            inner, *rest = eqx.combine(moving, fixed)
            return eqx.partition(inner(*rest), eqx.is_inexact_array)

        smooth, linear, others = jax.linearize(split, moving, has_aux=True)
        finite = jnp.isfinite(tree.norm(smooth[0]))

        def masked(change: Any) -> Any:
            return jax.tree.map(lambda x: jnp.where(finite, x, 0), change)

        return eqx.combine(smooth, others), masked(linear(masked(tangent)))

    return call((function, *args))


def _varying(primal: Any, tangent: Any) -> tuple[Any, Any, Any]:
    """The leaves that vary, the others, and the former's tangents. None stands for no change."""
    tangent = jax.tree.map(
        lambda p, t: t if eqx.is_inexact_array(p) else None,
        primal,
        tangent,
        is_leaf=lambda x: x is None,
    )
    varies = jax.tree.map(lambda _, t: t is not None, primal, tangent)
    return *eqx.partition(primal, varies), tangent


def _tangent(function: Callable[[Any], T], primal: Any, tangent: Any) -> T:
    moving, fixed, tangent = _varying(primal, tangent)
    return jax.jvp(lambda m: function(eqx.combine(m, fixed)), (moving,), (tangent,))[1]
