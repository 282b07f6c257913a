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

T = TypeVar("T")
_FlatRule = Callable[[list[Array], list[Array], list[Array | None]], list[Array]]


def with_derivative(value: T, inputs: PyTree, rule: Callable[[T, Any, Any], T]) -> T:
    """`value`, as a function of `inputs` whose change is `rule(value, inputs, change)`.

    In `change`, None stands for a leaf that does not vary. The rule is traced only if a derivative
    is taken, so it must close over no tracer. Its `value` has this derivative too, which makes the
    higher ones right.
    """
    outputs, structure = jax.tree.flatten(tree.stop_gradient(value))
    arrays, rest = eqx.partition((outputs, inputs), eqx.is_array)
    smooth, others = eqx.partition(arrays[0], eqx.is_inexact_array)
    operands, layout = jax.tree.flatten((others, arrays[1]))
    smooth, places = jax.tree.flatten(smooth)

    def flat_rule(smooth: list[Array], operands: list[Array], changes: list[Any]) -> list[Array]:
        others, inputs = layout.unflatten(operands)
        value = structure.unflatten(eqx.combine(places.unflatten(smooth), others, rest[0]))
        change = rule(value, eqx.combine(inputs, rest[1]), layout.unflatten(changes)[1])
        return jax.tree.leaves(eqx.filter(change, eqx.is_inexact_array))

    found = _attach.bind(*smooth, *operands, count=len(smooth), rule=flat_rule)
    return structure.unflatten(eqx.combine(places.unflatten(found), outputs))


def _values(*arrays: Any, count: int, rule: _FlatRule) -> list[Any]:
    return list(arrays[:count])


def _jvp(primals: Any, tangents: Any, *, count: int, rule: _FlatRule) -> Any:
    values = _attach.bind(*primals, count=count, rule=rule)
    changes = [None if type(t) is ad.Zero else t for t in tangents[count:]]
    return values, rule(values, list(primals[count:]), changes)


def _batching_rule(axis: Any, arrays: Any, dims: Any, *, count: int, rule: _FlatRule) -> Any:
    if all(dim is None for dim in dims):
        return _attach.bind(*arrays, count=count, rule=rule), [None] * count
    values = [
        jnp.broadcast_to(x, (axis.size, *x.shape)) if dim is None else jnp.moveaxis(x, dim, 0)
        for x, dim in zip(arrays[:count], dims[:count], strict=True)
    ]
    axes = 0, list(dims[count:]), list(dims[count:])
    for_all = jax.vmap(rule, axes, axis_name=axis.name, axis_size=axis.size)
    return _attach.bind(*values, *arrays[count:], count=count, rule=for_all), [0] * count


_attach = Primitive("with_derivative")
_attach.multiple_results = True
_attach.def_impl(_values)
_attach.def_abstract_eval(_values)
mlir.register_lowering(_attach, lambda _, *arrays, **settings: _values(*arrays, **settings))
ad.primitive_jvps[_attach] = _jvp
batching.fancy_primitive_batchers[_attach] = _batching_rule
