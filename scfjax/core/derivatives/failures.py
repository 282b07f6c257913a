"""Derivatives where something has failed.

A solve that failed has no derivative, and shows NaN for it. But zero times NaN is NaN too, so
without care one failed member would spoil the gradient of an ensemble that leaves it out.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..algebra import tree
from ..scalars import Flag, Scalar
from .linear_maps import linear_call, partition_by_tangent, tangent_of
from .linear_solver import LinearSolver
from .rules import with_derivative, with_derivatives_of

T = TypeVar("T")


def if_solved(
    value: T,
    function: Callable[[Any, Any, LinearSolver], T],
    inputs: PyTree,
    found: PyTree,
    solver: LinearSolver,
) -> T:
    """`function(inputs, found, solver)`, which is `value`, with a derivative by `inputs`.

    `found` is what the loop found. Unless `solver.wanted`, the derivative is NaN where it is used,
    and has no effect where it is not.
    """
    operands = inputs, *tree.stop_gradient((found, solver))
    if solver.throw:  # The failure raises.
        return with_derivatives_of(lambda operands: function(*operands), value, operands)

    def rule(value: T, operands: Any, changes: Any) -> T:
        inputs, found, solver = operands
        moving, _, change = partition_by_tangent(inputs, changes[0])
        masked = _zero_unless(solver.wanted, change)
        masked = tangent_of(lambda x: function(x, found, solver), inputs, masked)
        return _change_or_nan(solver.wanted, value, masked, moving, change)

    return with_derivative(value, operands, rule)


def without_derivative(x: Array, inputs: PyTree) -> Array:
    """`x`, whose derivative by `inputs` is not known, and so is NaN where it is used."""

    def rule(one: Scalar, inputs: Any, change: Any) -> Scalar:
        return _change_or_nan(jnp.array(False), one, jnp.zeros_like(one), inputs, change)

    return x * with_derivative(jnp.ones((), x.dtype), inputs, rule)


def _zero_unless(condition: Flag, change: T) -> T:
    return jax.tree.map(
        lambda x: jnp.where(condition, x, 0) if eqx.is_inexact_array(x) else x, change
    )


def sum_of_entries(values: PyTree) -> Scalar:
    leaves = filter(eqx.is_inexact_array, jax.tree.leaves(values))
    return sum((jnp.sum(x).real for x in leaves), jnp.zeros(()))


def _broadcast_unevenly(like: Array, amount: Scalar) -> Array:
    """With uneven weights, so that the entries of a cotangent do not cancel in their sum."""
    weights = 2 + jnp.cos(jnp.arange(like.size, dtype=amount.dtype)).reshape(like.shape)
    phase = 1 + 0.7j if jnp.iscomplexobj(like) else 1
    return (phase * weights * amount).astype(like.dtype)


def _change_or_nan(condition: Flag, value: T, change: T, point: PyTree, source: PyTree) -> T:
    """`value`'s `change`, or NaN. In reverse mode the NaN reaches `source`, but only if it is used.

    `source` is a tangent at `point`. Higher derivatives, by `point`, are NaN too.
    """
    leaves, structure = jax.tree.flatten(_zero_unless(condition, change))
    # It is one, but JAX cannot tell, and so takes none of its derivatives for zero.
    one = jnp.exp(
        linear_call(jnp.zeros_like, lambda x: jnp.where(condition, 0, x), sum_of_entries(point))
    )
    # In a higher derivative, a value that is squared and then masked out sends back zero times its
    # own tangent, which is NaN. But what a NaN value sends back may be anything, and so must count.
    is_number = jnp.array([~jnp.isnan(sum_of_entries(x)) for x in jax.tree.leaves(value)])

    def is_unused(cotangent: Array) -> Array:
        return (cotangent == 0) | jnp.isnan(cotangent) & is_number

    poison = linear_call(
        lambda x: jnp.where(condition, jnp.zeros_like(x), jnp.nan),
        lambda x: jnp.where(condition | is_unused(x), jnp.zeros_like(x), jnp.nan),
        jnp.full(len(leaves), one * sum_of_entries(source)),
    )

    def add_poison(leaf: Any, amount: Scalar) -> Any:
        return leaf + _broadcast_unevenly(leaf, amount) if eqx.is_inexact_array(leaf) else leaf

    return structure.unflatten(map(add_poison, leaves, poison))


def flat_where_nonfinite(function: Callable[..., tuple[T, Any]], *args: Any) -> tuple[T, Any]:
    """`function(*args)`, with a derivative of zero if the norm of its first output is not finite.

    A solver discards such an evaluation, but zero times an infinite slope would still be NaN.
    """

    @eqx.filter_custom_jvp
    def call(inputs: Any) -> Any:
        return inputs[0](*inputs[1:])

    @call.def_jvp
    def call_jvp(primals: Any, tangents: Any) -> Any:
        moving, fixed, tangent = partition_by_tangent(primals[0], tangents[0])

        def partition_outputs(moving: Any) -> Any:
            inner, *rest = eqx.combine(moving, fixed)
            return eqx.partition(inner(*rest), eqx.is_inexact_array)

        smooth, others = partition_outputs(moving)
        finite = jnp.isfinite(tree.norm(smooth[0]))
        # Not `jax.linearize`: under `vmap`, a `cond` would divide by zero in the side not taken.
        # The value must be the tangent's own, for rounding can turn an eigenvector's gauge.
        smooth, change = jax.jvp(
            lambda m: partition_outputs(m)[0], (moving,), (_zero_unless(finite, tangent),)
        )
        return eqx.combine(smooth, others), _zero_unless(finite, change)

    return call((function, *args))
