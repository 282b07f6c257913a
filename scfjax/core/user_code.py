"""Users' functions, which may read variables that change from one solve to the next.

jit knows a function by its identity, and keeps the values that its variables had when it was first
traced. So each solve traces the function anew, and another outcome makes another program. A part
that the user has compiled with `jax.jit`, and a custom derivative rule, keep their first values.
"""

import operator
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax

from .digest import digest
from .scalars import is_traced

_bypassing_caches = jax.make_user_context(None)  # Its value is part of every key of JAX's caches.


def program_key(function: Callable[..., Any], *args: Any) -> Hashable:
    """Stands for the operations and constants in `function(*args)` now, but not `args`' arrays."""
    traced = _trace(function, args)
    if any(each.primitive.name in ("cond", "scan", "while") for each in traced.eqns):
        # JAX keeps its traces of branches and loop bodies too, and would use them in the solve.
        with _bypassing_caches(object()):
            traced, kept = _trace(function, args), traced
        if not is_traced(traced.consts) and _key(traced) != _key(kept):
            jax.clear_caches()
    return _key(traced)


def _key(traced: Any) -> Hashable:
    if is_traced(traced.consts):
        return object()  # A tracer has no value to compare, and outlives no transformation.
    constants = (_Same(x) if isinstance(x, jax.Array) else digest(x) for x in traced.consts)
    return digest(traced.jaxpr), *constants


def _trace(function: Callable[..., Any], args: Any) -> Any:
    return eqx.filter_make_jaxpr(lambda *args: function(*args))(*args)[0]


def read_afresh(function: Any, *args: Any) -> Any:
    """`function`, marked with what it computes now. None and scfjax's own pass through."""
    if not any(map(_is_users, jax.tree.leaves(function, is_leaf=_is_users))):
        return function
    # Its own arrays are arguments of the compiled solve, so their values are no part of the key.
    return _Marked(function, program_key(operator.call, function, *args))


def _is_users(node: Any) -> bool:
    return callable(node) and not type(node).__module__.startswith("scfjax.")


class _Marked(eqx.Module):
    function: Callable[..., Any]
    key: Hashable = eqx.field(static=True)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


class _Same:
    """A JAX array cannot change, so its identity stands for its entries, which may be many."""

    def __init__(self, array: jax.Array) -> None:
        self.array = array

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.array is self.array

    def __hash__(self) -> int:
        return id(self.array)
