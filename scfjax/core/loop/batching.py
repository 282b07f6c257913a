"""What `vmap` does to a solve's loop on a CPU.

JAX's own rule steps all members until the slowest has ended, takes both sides of every branch, and
selects between the old and the new state, which copies each history in each step. So here the
members take turns, as under `lax.map`. Only where vector operations gain more than the copies cost
do they start together, until half of them have ended.

An accelerator wants all members at once. So do members that may be spread over several devices,
which only JAX's own rule keeps so.
"""

from collections.abc import Callable
from numbers import Integral
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from .. import architecture
from ..algebra import Closure, tree
from ..checks import num_bytes
from ..derivatives import operations_in
from ..devices import num_shards
from ..scalars import Flag, is_traced

T = TypeVar("T")
_Functions = tuple[Closure, Closure]  # whether to go on, and the step
_SMALL_STATE = 2**14  # bytes; copying this, or working on it in vain, costs about a step's overhead
_PER_SHARED_BYTE = 1 / 8  # bytes of state that are worth copying, to read a shared one only once


def member_loop(
    keep_going: Callable[[T], Flag], body: Callable[[T], T], carry: T, *, branches: bool
) -> T:
    """`lax.while_loop`. If the body `branches` into costly parts, members never step together.

    A solver knows that of its own steps. Of a user's map, only the traced program can tell.
    """
    if not architecture.current().is_cpu:
        return lax.while_loop(keep_going, body, carry)
    carry, state_bytes = jax.tree.map(jnp.asarray, carry), num_bytes(carry)
    # The rule must see all that the functions close over. `jit` keeps them from being retraced.
    test, step = (Closure(jax.jit(f), carry) for f in (keep_going, body))
    program, loop = step.program, custom_vmap(_while_loop)
    if _has_collective(program):
        return _while_loop((test, step), carry)

    @loop.def_vmap
    def take_turns(size: int, is_batched: Any, functions: _Functions, state: T) -> tuple[T, Any]:
        everywhere = jax.tree.map(lambda _: True, state)
        if num_shards((functions, state)) > 1:
            plain = jax.vmap(_while_loop, _axes(is_batched), axis_size=size)
            return plain(functions, state), everywhere
        shared = num_bytes(eqx.filter(functions, is_batched[0], inverse=True))
        is_small = state_bytes < _SMALL_STATE + _PER_SHARED_BYTE * shared
        if is_small and size > 1 and not (branches or _branches_on_large_arrays(program)):
            state = _step_together(size, is_batched, functions, state)
            is_batched = [is_batched[0], everywhere]
        own, common = eqx.partition([functions, state], is_batched)
        return lax.map(lambda x: loop(*eqx.combine(x, common)), own), everywhere

    return loop((test, step), carry)


def _while_loop(functions: _Functions, carry: T) -> T:
    return lax.while_loop(lambda x: functions[0](x), lambda x: functions[1](x), carry)


def batch_like(carry: T, inputs: Any) -> T:
    """`carry`, with an axis of members in every leaf wherever `vmap` gives one to any input.

    A loop returns it so, and would be compiled again for its own result.
    """

    @custom_vmap
    def first(carry: T, inputs: Any) -> T:
        return carry

    @first.def_vmap
    def broadcast(size: int, is_batched: Any, carry: T, inputs: Any) -> tuple[T, Any]:
        return first(_broadcast(carry, is_batched[0], size), inputs), jax.tree.map(
            lambda _: True, carry
        )

    return first(carry, list(filter(is_traced, jax.tree.leaves(inputs))))


def _has_collective(program: Any) -> bool:
    """Whether it has a `psum`, a `ppermute` or the like, for which all must step together.

    Those have named axes, where a plain sum has numbered ones.
    """
    names = (op.params.get("axis_name", op.params.get("axes")) for op in operations_in(program))
    return any(not isinstance(name, Integral) for name in jax.tree.leaves(list(names)))


def _branches_on_large_arrays(program: Any) -> bool:
    """Whether a `cond` or an inner loop is costly, as in a map that has an eigensolver."""
    choices = (op for op in operations_in(program) if op.primitive.name in ("cond", "while"))
    arrays = (x.aval for op in choices for x in op.invars if hasattr(x.aval, "dtype"))
    return any(x.size * x.dtype.itemsize > _SMALL_STATE for x in arrays)


def _step_together(size: int, is_batched: Any, functions: _Functions, state: T) -> T:
    """The states, all with an axis of members, once no more than half of them go on."""

    def step_if_active(functions: _Functions, state: T) -> T:
        return tree.where(functions[0](state), functions[1](state), state)

    def for_all(function: Any, state: T) -> Any:
        return jax.vmap(function, (_axes(is_batched[0]), 0))(functions, state)

    return lax.while_loop(
        lambda state: 2 * jnp.sum(for_all(lambda f, x: f[0](x), state)) > size,
        lambda state: for_all(step_if_active, state),
        _broadcast(state, is_batched[1], size),
    )


def _axes(is_batched: Any) -> Any:
    return jax.tree.map(lambda flag: 0 if flag else None, is_batched)


def _broadcast(value: T, is_batched: Any, size: int) -> T:
    return jax.vmap(lambda value: value, (_axes(is_batched),), axis_size=size)(value)
