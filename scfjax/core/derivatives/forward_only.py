"""A term of a derivative that only forward mode computes, and that reverse mode never traces."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from ..control import only_if
from ..scalars import Flag


def forward_only(
    function: Callable[[Flag, Any], Array], needed: Flag, inputs: PyTree, like: Array, effects: Any
) -> Array:
    """`function(needed, inputs)` if `needed`, and otherwise zeros `like` its result.

    Its transpose is zero. Where it is needed, its own derivative is NaN.

    Args:
        function: Linear in the tangents among the inputs. It is traced when the program is
            lowered, so it must close over no tracer.
        needed: Under `vmap`, the function runs if any member needs it.
        inputs: Any pytree.
        like: An array like the result.
        effects: The function's side effects, as a jaxpr lists them.
    """
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    operands, structure = jax.tree.flatten(arrays)
    settings = jax.config.values
    x64, precision = settings["jax_enable_x64"], settings["jax_default_matmul_precision"]

    def compute(zeros: Array, needed: Flag, *operands: Array) -> Array:
        inputs = eqx.combine(structure.unflatten(operands), rest)
        with jax.enable_x64(x64), jax.default_matmul_precision(precision):
            return only_if(needed, lambda: function(needed, inputs), zeros)

    return _bind(jnp.zeros_like(like), needed, *operands, rules=_Rules(compute, frozenset(effects)))


def _nan_if_needed(zeros: Array, needed: Flag) -> Array:
    return jnp.where(needed, jnp.nan, zeros)


class _Rules(NamedTuple):
    """Of the zeros and the flag, and for `compute` also of the inputs."""

    compute: Callable[..., Array]
    effects: frozenset[Any]
    unknown: Callable[[Array, Flag], Array] = _nan_if_needed


def _compute(*arrays: Array, rules: _Rules) -> Array:
    return rules.compute(*arrays)


def _jvp(primals: Any, tangents: Any, *, rules: _Rules) -> tuple[Array, Array]:
    changes = (t for t in tangents if type(t) is not ad.Zero)
    unknown = _Rules(lambda *arrays: rules.unknown(*arrays[:2]), frozenset(), rules.unknown)
    return _bind(*primals, rules=rules), _bind(*primals[:2], *changes, rules=unknown)


def _batching_rule(axis: Any, arrays: Any, dims: Any, *, rules: _Rules) -> Any:
    if all(dim is None for dim in dims):
        return _bind(*arrays, rules=rules), None
    for_all = functools.partial(jax.vmap, axis_name=axis.name, axis_size=axis.size)
    zeros = for_all(lambda x: x, dims[0])(arrays[0])  # They give the result's shape.
    compute, unknown = for_all(rules.compute, (0, *dims[1:])), for_all(rules.unknown, (0, dims[1]))
    return _bind(zeros, *arrays[1:], rules=_Rules(compute, rules.effects, unknown)), 0


_term = Primitive("forward_only")
_bind = _term.bind
_term.def_impl(_compute)
_term.def_effectful_abstract_eval(lambda zeros, *_, rules: (zeros, rules.effects))
mlir.register_lowering(_term, mlir.lower_fun(_compute, multiple_results=False), cacheable=False)
ad.primitive_jvps[_term] = _jvp
ad.primitive_transposes[_term] = lambda _, *arrays, rules: [None] * len(arrays)
batching.fancy_primitive_batchers[_term] = _batching_rule
