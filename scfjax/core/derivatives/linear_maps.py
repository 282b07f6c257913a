"""Tangents and transposes, for writing derivative rules."""

from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxprs_in_params
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..krylov import Vector

T = TypeVar("T")


def partition_by_tangent(primal: Any, tangent: Any) -> tuple[Any, Any, Any]:
    """The leaves that vary, the others, and the former's tangents. None stands for no change."""
    tangent = jax.tree.map(
        lambda p, t: t if eqx.is_inexact_array(p) else None,
        primal,
        tangent,
        is_leaf=lambda x: x is None,
    )
    varies = jax.tree.map(lambda _, t: t is not None, primal, tangent)
    return *eqx.partition(primal, varies), tangent


def value_and_tangent(function: Callable[[Any], T], primal: Any, tangent: Any) -> tuple[T, T]:
    moving, fixed, tangent = partition_by_tangent(primal, tangent)
    return jax.jvp(lambda m: function(eqx.combine(m, fixed)), (moving,), (tangent,))


def tangent_of(function: Callable[[Any], T], primal: Any, tangent: Any) -> T:
    return value_and_tangent(function, primal, tangent)[1]


def transpose_of(function: Callable[[T], T], like: T) -> Callable[[T], T]:
    transpose = jax.linear_transpose(function, like)
    return lambda vector: transpose(vector)[0]


def linear_call(
    forward: Callable[[Array], Array], backward: Callable[[Array], Array], x: Array
) -> Array:
    """`forward(x)`, with `backward` for its transpose. What the two close over is held fixed.

    JAX's function of this name has no rule for `vmap`, and its linear solve has.
    """
    return lax.custom_linear_solve(
        lambda x: x, x, lambda _, x: forward(x), lambda _, x: backward(x)
    )


def symmetric_call(function: Callable[[Array], Array], x: Array) -> Array:
    return linear_call(function, function, x)


def can_trace(function: Callable[[], Any], without: Collection[str] = ()) -> bool:
    """Whether JAX has all the rules that this needs, and it uses none of the named primitives."""
    try:
        program = jax.make_jaxpr(function)()
    except Exception:  # A missing rule can show as any kind of error.
        return False
    return not any(each.primitive.name in without for each in operations_in(program.jaxpr))


def operations_in(program: Any) -> Iterator[Any]:
    """The equations of a jaxpr, at every depth."""
    for equation in program.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from operations_in(inner)


def as_real_vector(value: PyTree) -> tuple[Vector, Callable[[Vector], PyTree]]:
    """All entries in one vector, a complex one as two, and the way back."""
    leaves, structure = jax.tree.flatten(value)
    flat, unravel = ravel_pytree([(x.real, x.imag) if jnp.iscomplexobj(x) else x for x in leaves])

    def unflatten(flat: Vector) -> PyTree:
        return structure.unflatten(
            lax.complex(*x) if isinstance(x, tuple) else x for x in unravel(flat)
        )

    return flat, unflatten
