"""For derivative rules that depend on how many derivatives are taken."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from ...core.derivatives import refuse_derivative
from ...core.derivatives.failures import sum_of_entries
from ...core.scalars import Scalar

T = TypeVar("T")


def derivative_order(inputs: PyTree) -> Scalar:
    """How often `inputs` are being differentiated by: 0 in a plain call, 2 under `jax.hessian`."""
    return _order.bind(sum_of_entries(inputs), taken=0, limit=None, what="")


def up_to_order(highest: int, value: T, inputs: PyTree, what: str) -> T:
    """`value`, whose higher derivatives by `inputs` are refused. `what` is the error's text."""
    arrays, rest = eqx.partition(value, eqx.is_inexact_array)

    @eqx.filter_custom_jvp
    def attach(arrays: Any, source: Scalar) -> Any:
        return arrays

    @attach.def_jvp
    def attach_jvp(primals: Any, tangents: Any) -> Any:
        order = _order.bind(primals[1], taken=1, limit=highest, what=what)
        one = 1 + order - jax.lax.stop_gradient(order)

        def checked(x: Any, change: Any) -> Any:
            return jnp.zeros_like(x) if change is None else change * one.astype(x.dtype)

        return attach(*primals), jax.tree.map(checked, primals[0], tangents[0])

    return eqx.combine(attach(arrays, sum_of_entries(inputs)), rest)


def _count(source: Scalar, *, taken: int, **_: Any) -> Scalar:
    return jnp.full_like(source, taken)


def _count_jvp(primals: Any, tangents: Any, *, taken: int, limit: int | None, what: str) -> Any:
    count = _order.bind(*primals, taken=taken + 1, limit=limit, what=what)
    if taken != limit:
        return count, jnp.zeros_like(count)
    return jax.jvp(lambda x: refuse_derivative(count, x, what), tuple(primals), tuple(tangents))


# A primitive, since a `custom_jvp` within a loop loses its rule to reverse mode.
_order = Primitive("derivative_order")
_order.def_impl(_count)
_order.def_abstract_eval(lambda source, **_: source)
mlir.register_lowering(_order, mlir.lower_fun(_count, multiple_results=False))
ad.primitive_jvps[_order] = _count_jvp
batching.primitive_batchers[_order] = lambda sources, _, **settings: (
    _order.bind(sources[0].sum(), **settings),
    None,
)
