"""States as plain data: dictionaries, lists, tuples, arrays and scalars, with no classes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..algebra import tree
from ..devices import to_host
from ..outcome import RESULTS, CheckpointError, Method, Solution, result_code
from ..scalars import Flag, bound_fields, is_traced
from .migrations import INCOMPLETE, in_working_precision

T = TypeVar("T")
SCALARS = (type(None), bool, int, float, str)


def _parts(node: Any) -> dict[Any, Any] | list[Any] | tuple[Any, ...] | None:
    """What a node holds, or None for a leaf. No static field but a method, and no bound one."""
    if isinstance(node, eqx.Module):
        bound = bound_fields(node)
        values = {f: getattr(node, f.name) for f in dataclasses.fields(node) if f.name not in bound}
        return {
            field.name: value
            for field, value in values.items()
            if not field.metadata.get("static") or isinstance(value, Method)
        }
    if isinstance(node, Method):
        return dict(node.settings)
    if type(node) in (dict, list, tuple):
        return node
    if isinstance(node, SCALARS) or jax.tree_util.all_leaves([node]):
        return None
    return jax.tree.leaves(node, is_leaf=lambda child: child is not node)


def to_plain(node: Any) -> Any:
    parts = _parts(node)
    if isinstance(parts, dict):
        return {key: to_plain(part) for key, part in parts.items()}
    if parts is not None:
        return type(parts)(map(to_plain, parts))
    # Code is never stored. A function, such as a network's activation, comes from `like`.
    return f"the function {getattr(node, '__name__', '')}".strip() if callable(node) else node


def restore(plain: Any, like: T, place: str = "", *, any_precision: bool = False) -> T:
    """`like`, with the numbers of `plain`. With `any_precision`, reals keep that of `plain`."""
    inner = functools.partial(restore, any_precision=any_precision)

    def refuse(stored: Any, expected: Any, kind: str = "solver or problem") -> NoReturn:
        raise CheckpointError(
            f"The stored state is from another {kind}: at `{place or '.'}` it has {stored}, "
            f"where {expected} is needed."
        )

    parts = _parts(like)
    if isinstance(like, Method):
        # A setting that only one side has belongs to another release, and decides nothing.
        for name, value in like.settings:
            if plain.get(name, value) != value:
                raise CheckpointError(
                    f"The stored state is from another solver: its {name} is {plain[name]}, and "
                    f"this one's is {value}."
                )
        return like
    if isinstance(parts, dict):
        if isinstance(plain, dict) and "method" in plain and "method" in parts:
            restore(plain["method"], parts["method"], place)
        # An old solution has fewer properties.
        if isinstance(plain, dict) and (place.endswith(".properties") or INCOMPLETE in plain):
            parts = {key: parts[key] for key in parts if key in plain}
            plain = {key: plain[key] for key in parts} if INCOMPLETE in plain else plain
        if not isinstance(plain, dict) or plain.keys() - bound_fields(like) != parts.keys():
            refuse(_summary(plain), _summary(parts))
        found = {key: inner(plain[key], part, f"{place}.{key}") for key, part in parts.items()}
        return tree.replace(like, **found) if isinstance(like, eqx.Module) else found  # pyright: ignore[reportReturnType]
    if parts is not None:
        if not isinstance(plain, list | tuple) or len(plain) != len(parts):
            refuse(_summary(plain), _summary(parts))
        children = [inner(plain[i], part, f"{place}[{i}]") for i, part in enumerate(parts)]
        return jax.tree.structure(like, is_leaf=lambda x: x is not like).unflatten(children)
    if (plain is None) != (like is None):
        raise CheckpointError(
            f"At `{place or '.'}` the file has {_summary(plain)}, and this solver or `like` has "
            f"{_summary(like)}. Set that part in both or in neither."
        )
    if callable(like):
        if _summary(plain) != "str" or plain != to_plain(like):
            refuse(plain if isinstance(plain, str) else _summary(plain), to_plain(like))
        return like
    if _summary(plain) != _summary(like):
        if any_precision and _differ_only_in_precision(plain, like):
            return plain
        refuse(_summary(plain), _summary(like), "shape or precision")
    if isinstance(like, jax.Array) and not is_traced((like, plain)):
        return jax.device_put(plain, like.sharding if like.committed else None)
    return plain


def _differ_only_in_precision(a: Any, b: Any) -> bool:
    return (
        all(eqx.is_array(x) and jnp.issubdtype(x.dtype, jnp.floating) for x in (a, b))
        and a.shape == b.shape
    )


def _summary(node: Any) -> str:
    if isinstance(node, dict):
        return f"the entries {sorted(map(str, node))}"
    if isinstance(node, list | tuple):
        return f"{len(node)} entries"
    if node is None:
        return "None"
    return f"{node.dtype}{list(node.shape)}" if hasattr(node, "shape") else type(node).__name__


def unfinished_state(resume: Solution | None) -> Any:
    """The state of a solve that ran out of steps, as plain data."""
    if resume is None:
        return None
    if not isinstance(resume, Solution):
        raise TypeError(f"`resume` must be a Solution, got {type(resume).__name__}.")
    state = to_plain(resume.state)
    code = state["status"]["result"]["_value"]
    if not is_traced(code) and np.all(to_host(code) != result_code(RESULTS.running)):
        raise ValueError(
            "`resume` takes a solve that ran out of steps, and this one has ended. To start a new "
            "solve from its answer, pass its `value` as `y0`."
        )
    return state


def earlier_state(warm_start: Solution | None) -> Any:
    """The state at the end of an earlier solve, as plain data. None if that has dropped it."""
    if warm_start is None:
        return None
    if not isinstance(warm_start, Solution):
        raise TypeError(
            f"`warm_start` must be a Solution, got {type(warm_start).__name__}. A start alone is "
            "passed as `y0`."
        )
    return tree.stop_gradient(to_plain(warm_start.state))


def restore_warm(earlier: Any, like: T) -> T:
    """An `earlier_state`, or a part of one, in the form of its counterpart in a new state."""
    try:
        return restore(in_working_precision(earlier), like)
    except CheckpointError as error:
        raise ValueError(f"`warm_start` does not fit this solve. {error}") from None


def restore_state(stored: Any, fresh: T, is_own: Callable[[T], Flag] | None) -> T:
    """The `unfinished_state` in the form of a new state, whose tolerances stay.

    It has ended, with `another_problem`, unless `is_own` finds it to be of the problem at hand.
    """
    if stored is None:
        return fresh
    state: Any = jax.tree.map_with_path(
        lambda path, old, new: new if jax.tree_util.keystr(path) in _TOLERANCES else old,
        restore(in_working_precision(tree.stop_gradient(stored)), fresh),
        fresh,
    )
    if is_own is None:
        return state
    result = RESULTS.where(is_own(state), state.status.result, RESULTS.another_problem)
    return tree.replace(state, status=tree.replace(state.status, result=result))


_TOLERANCES = (".tol", ".stopping.tol", ".stopping.energy_tol")
