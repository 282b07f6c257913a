"""Give a value that is already computed a rule for its derivative, which JAX never drops.

JAX drops the rule of a `custom_jvp` within a `scan` or `lax.map` once reverse mode has passed
through. A second derivative then sees only the function's body, and here that would be a constant.
A primitive keeps its rules.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from ..algebra import tree
from .linear_maps import value_and_tangent

T = TypeVar("T")
_FlatRule = Callable[[list[Array], list[Array], list[Array | None]], Any]


def with_derivative(value: T, inputs: PyTree, rule: Callable[[T, Any, Any], T]) -> T:
    """`value`, as a function of `inputs` whose change is `rule(value, inputs, change)`.

    In `change`, None stands for a leaf that does not vary. The rule is traced only if a derivative
    is taken, so it must close over no tracer. Its `value` has this derivative too, which makes the
    higher ones right.
    """
    return _bind(value, inputs, lambda *args: (None, rule(*args)), has_twin=False)


def with_derivatives_of(function: Callable[[Any], T], value: T, inputs: PyTree) -> T:
    """`value`, with the derivatives of `function(inputs)`, which is the same.

    All orders share one trace of the function, and so its linear solves too.
    """
    return _bind(value, inputs, lambda _, *x: value_and_tangent(function, *x), has_twin=True)


def _bind(value: T, inputs: PyTree, rule: Callable[[T, Any, Any], Any], *, has_twin: bool) -> T:
    """The rule gives a twin of the value that has its derivatives, or None, and then the change."""
    outputs, structure = jax.tree.flatten(tree.stop_gradient(value))
    arrays, rest = eqx.partition((outputs, inputs), eqx.is_array)
    smooth, others = eqx.partition(arrays[0], eqx.is_inexact_array)
    operands, layout = jax.tree.flatten((others, arrays[1]))
    smooth, places = jax.tree.flatten(smooth)

    def flat_rule(smooth: list[Array], operands: list[Array], changes: list[Any]) -> Any:
        others, inputs = layout.unflatten(operands)
        value = structure.unflatten(eqx.combine(places.unflatten(smooth), others, rest[0]))
        both = rule(value, eqx.combine(inputs, rest[1]), layout.unflatten(changes)[1])
        return [jax.tree.leaves(eqx.filter(x, eqx.is_inexact_array)) for x in both]

    found = _attach.bind(*smooth, *operands, count=len(smooth), rule=flat_rule, has_twin=has_twin)
    return structure.unflatten(eqx.combine(places.unflatten(found), outputs))


def _values(*arrays: Any, count: int, **_: Any) -> list[Any]:
    return list(arrays[:count])


def _jvp(primals: Any, tangents: Any, *, count: int, rule: _FlatRule, has_twin: bool) -> Any:
    values, operands = list(primals[:count]), list(primals[count:])
    changes = [None if type(t) is ad.Zero else t for t in tangents[count:]]
    if has_twin:
        twins, changes = rule(values, operands, changes)
        pairs = zip(values, twins, strict=True)
        return [with_derivative(*pair, _same_change) for pair in pairs], changes
    values = _attach.bind(*primals, count=count, rule=rule, has_twin=False)
    return values, rule(values, operands, changes)[1]


def _same_change(value: Array, _: Array, change: Array | None) -> Array:
    return jnp.zeros_like(value) if change is None else change


def _batching_rule(axis: Any, arrays: Any, dims: Any, *, rule: _FlatRule, **settings: Any) -> Any:
    count = settings["count"]
    if all(dim is None for dim in dims):
        return _attach.bind(*arrays, rule=rule, **settings), [None] * count
    values = [
        jnp.broadcast_to(x, (axis.size, *x.shape)) if dim is None else jnp.moveaxis(x, dim, 0)
        for x, dim in zip(arrays[:count], dims[:count], strict=True)
    ]
    axes = 0, list(dims[count:]), list(dims[count:])
    for_all = jax.vmap(rule, axes, axis_name=axis.name, axis_size=axis.size)
    return _attach.bind(*values, *arrays[count:], rule=for_all, **settings), [0] * count


_attach = Primitive("with_derivative")
_attach.multiple_results = True
_attach.def_impl(_values)
_attach.def_abstract_eval(_values)
mlir.register_lowering(_attach, lambda _, *arrays, **settings: _values(*arrays, **settings))
ad.primitive_jvps[_attach] = _jvp
batching.fancy_primitive_batchers[_attach] = _batching_rule
