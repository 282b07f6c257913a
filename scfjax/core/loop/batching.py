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
from ..algebra import tree
from ..checks import num_bytes
from ..derivatives import operations_in
from ..devices import num_shards
from ..scalars import Flag, is_traced

T = TypeVar("T")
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
    leaves, structure = jax.tree.flatten(carry)
    # The rule must see all that the functions close over. `jit` keeps them from being retraced.
    test, step = (jax.make_jaxpr(jax.jit(f))(carry) for f in (keep_going, body))
    evaluate = jax.core.eval_jaxpr  # pyright: ignore[reportAttributeAccessIssue]

    def goes_on(constants: Any, state: Any) -> Flag:
        return evaluate(test.jaxpr, constants["test"], *state)[0]

    def advance(constants: Any, state: Any) -> Any:
        return evaluate(step.jaxpr, constants["step"], *state)

    def plain(constants: Any, state: Any) -> Any:
        return lax.while_loop(
            lambda x: goes_on(constants, x), lambda x: advance(constants, x), state
        )

    def batched(size: int, is_batched: Any, constants: Any, state: Any) -> Any:
        if num_shards((constants, state)) > 1:
            axes = jax.tree.map(lambda flag: 0 if flag else None, is_batched)
            return jax.vmap(plain, axes, axis_size=size)(constants, state), [True] * len(state)
        shared = num_bytes(eqx.filter(constants, is_batched[0], inverse=True))
        is_small = num_bytes(leaves) < _SMALL_STATE + _PER_SHARED_BYTE * shared
        if is_small and size > 1 and not (branches or _branches_on_large_arrays(step.jaxpr)):
            state = _together(goes_on, advance, size, is_batched, constants, state)
            is_batched = [is_batched[0], [True] * len(state)]
        own, common = eqx.partition([constants, state], is_batched)
        # `loop`, not `plain`: an outer `vmap` gets this rule too.
        return lax.map(lambda x: loop(*eqx.combine(x, common)), own), [True] * len(state)

    loop = custom_vmap(plain)
    loop.def_vmap(batched)
    chosen = plain if _members_talk(step.jaxpr) else loop
    return structure.unflatten(chosen({"test": test.consts, "step": step.consts}, leaves))


def batch_like(carry: T, inputs: Any) -> T:
    """`carry`, with an axis of members in every leaf wherever `vmap` gives one to any input.

    A loop returns it so, and would be compiled again for its own result.
    """

    @custom_vmap
    def first(carry: T, inputs: Any) -> T:
        return carry

    @first.def_vmap
    def broadcast(size: int, is_batched: Any, carry: T, inputs: Any) -> tuple[T, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, is_batched[0])
        carry = jax.vmap(lambda carry: carry, (axes,), axis_size=size)(carry)
        return first(carry, inputs), jax.tree.map(lambda _: True, carry)

    return first(carry, list(filter(is_traced, jax.tree.leaves(inputs))))


def _members_talk(program: Any) -> bool:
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


def _together(
    goes_on: Any, advance: Any, size: int, is_batched: Any, constants: Any, state: Any
) -> Any:
    """The states, all with an axis of members, once no more than half of them go on."""
    constant_axes, state_axes = jax.tree.map(lambda flag: 0 if flag else None, is_batched)

    def guarded(constants: Any, state: Any) -> Any:
        return tree.where(goes_on(constants, state), advance(constants, state), state)

    def for_all(function: Any, state: Any) -> Any:
        return jax.vmap(function, (constant_axes, 0))(constants, state)

    broadcast = jax.vmap(lambda state: state, (state_axes,), axis_size=size)
    return lax.while_loop(
        lambda state: 2 * jnp.sum(for_all(goes_on, state)) > size,
        lambda state: for_all(guarded, state),
        broadcast(state),
    )
