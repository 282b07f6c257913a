"""Outputs that have no derivative, and say so when one is asked for.

Reverse mode knows which outputs are wanted, and raises. Forward mode computes the tangent of every
output, wanted or not, so there it is NaN.
"""

import functools
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .failures import sum_of_entries
from .rules import with_derivative

T = TypeVar("T")


def refuse_derivative(value: T, inputs: PyTree, what: str) -> T:
    """`value`, which depends on `inputs` in a way that is not known. `what` is the error's text."""

    def rule(value: T, _: Any, change: Any) -> T:
        unknown = _unknown.bind(sum_of_entries(change), what=what)
        return jax.tree.map(
            lambda x: _spread.bind(unknown, shape=x.shape, dtype=x.dtype),
            eqx.filter(value, eqx.is_inexact_array),
        )

    return with_derivative(value, eqx.filter((value, inputs), eqx.is_inexact_array), rule)


def _nan(change: Array, *, what: str) -> Array:
    return jnp.full_like(change, jnp.nan)


def _raise_if_used(cotangent: Any, _: Any, *, what: str) -> list[Any]:
    """A `cond` or a loop sends zeros back to the outputs that it does not use."""
    if type(cotangent) is ad.Zero:
        return [None]
    return [eqx.error_if(jnp.zeros_like(cotangent), cotangent != 0, what)]


# A primitive, because only that is told that a cotangent is absent, and then costs nothing.
_unknown = Primitive("unknown_derivative")
_unknown.def_impl(_nan)
_unknown.def_abstract_eval(lambda change, *, what: change)
mlir.register_lowering(_unknown, mlir.lower_fun(_nan, multiple_results=False))
batching.defvectorized(_unknown)
ad.deflinear2(_unknown, _raise_if_used)


def _broadcast(change: Array, *, shape: tuple[int, ...], dtype: Any) -> Array:
    """The axes of `change` are those of a `vmap`, and come first."""
    leading = tuple(range(change.ndim))
    return jax.lax.broadcast_in_dim(change.astype(dtype), (*change.shape, *shape), leading)


@functools.lru_cache(256)
def _broadcast_type(change: Any, **like: Any) -> Any:
    return jax.make_jaxpr(functools.partial(_broadcast, **like))(change).out_avals[0]


def _sum_of_sizes(cotangent: Any, change: Any, **_: Any) -> list[Any]:
    if type(cotangent) is ad.Zero:
        return [None]
    own = tuple(range(change.aval.ndim, cotangent.ndim))
    return [jnp.sum(abs(cotangent.real) + abs(cotangent.imag), own).astype(change.aval.dtype)]


def _spread_members(changes: Any, dims: Any, **like: Any) -> tuple[Array, int]:
    return _spread.bind(*changes, **like), dims[0]


# A broadcast, in whose transpose the entries of a cotangent cannot cancel.
_spread = Primitive("spread_unknown")
_spread.def_impl(_broadcast)
_spread.def_abstract_eval(_broadcast_type)
mlir.register_lowering(_spread, mlir.lower_fun(_broadcast, multiple_results=False))
batching.primitive_batchers[_spread] = _spread_members
ad.deflinear2(_spread, _sum_of_sizes)
