"""The classes and static settings of stored modules, such as a mixer's `history`.

They are no leaves, so a loaded module would otherwise have those of `like`. Solutions and states
are left out: a state carries its `Method`, and the classes of its parts are private.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from ..algebra import tree
from ..outcome import Method, Solution
from ..scalars import bound_fields
from .plain import SCALARS, CheckpointError

T = TypeVar("T")
Settings = dict[str, dict[str, Any]]  # by the module's place, then by field


def settings_of(value: Any) -> Settings:
    found: Settings = {}

    def note(place: str, module: eqx.Module) -> eqx.Module:
        found[place] = {"names": _names(module), "values": _values(module)}
        return module

    _map_modules(note, value)
    return found


def with_settings(stored: Settings, like: T) -> T:
    """`like` with the stored values. Another class, function or pytree of labels is refused."""

    def adopt(place: str, module: eqx.Module) -> eqx.Module:
        if place not in stored:
            return module
        for field, name in _names(module).items():
            if (other := stored[place]["names"].get(field, name)) != name:
                raise CheckpointError(
                    f"At `{place + field or '.'}` the file has {other}, and `like` has {name}. "
                    "Give `like` the same there."
                )
        known = stored[place]["values"].keys() & _values(module).keys()
        values = {f: _restore_tuples(stored[place]["values"][f], getattr(module, f)) for f in known}
        return tree.replace(module, **values)

    return _map_modules(adopt, like)


def is_solver(value: Any) -> bool:
    """Whether it has modules, and no state or solution among them."""
    parts = jax.tree.leaves(value, is_leaf=_is_outcome)
    return bool(settings_of(value)) and not any(map(_is_outcome, parts))


def _map_modules(function: Callable[[str, Any], Any], value: Any, place: str | None = None) -> Any:
    """Apply `function(place, module)` to each module of a pytree, from the outside in."""

    def visit(path: Any, node: Any) -> Any:
        here = (place or "") + jax.tree_util.keystr(path)
        is_bound = bool(path) and getattr(path[0], "name", None) in bound_fields(value)
        if not isinstance(node, eqx.Module) or _is_outcome(node) or is_bound:
            return node
        return _map_modules(function, function(here, node), here)

    def is_inner_module(node: Any) -> bool:
        return isinstance(node, eqx.Module) and (place is None or node is not value)

    return jax.tree.map_with_path(visit, value, is_leaf=is_inner_module)


def _is_outcome(module: Any) -> bool:
    return isinstance(module, Solution) or isinstance(getattr(module, "method", None), Method)


def _static_fields(module: eqx.Module) -> dict[str, Any]:
    fields = dataclasses.fields(module)
    return {f.name: getattr(module, f.name) for f in fields if f.metadata.get("static")}


def _values(module: eqx.Module) -> dict[str, Any]:
    return {name: value for name, value in _static_fields(module).items() if _is_plain(value)}


def _names(module: eqx.Module) -> dict[str, str]:
    """Of its class, unless that is private, and of the functions and labelled pytrees in it."""
    parts = {f".{name}": value for name, value in vars(module).items()} | {"": type(module)}
    names = {field: _name(part) for field, part in parts.items()}
    return {field: name for field, name in names.items() if not name.startswith("_")}


def _name(part: Any) -> str:
    match part:
        case None:
            return "None"
        case tuple((labels, jax.tree_util.PyTreeDef() as structure)) if _is_plain(labels):
            return str(structure.unflatten(labels))
        case jax.tree_util.Partial():
            return _name(part.func)
    return "_" if isinstance(part, eqx.Module) else getattr(part, "__name__", "_")


def _is_plain(value: Any) -> bool:
    return all(map(_is_plain, value)) if isinstance(value, tuple) else isinstance(value, SCALARS)


def _restore_tuples(stored: Any, like: Any) -> Any:
    """JSON has made lists of the tuples."""
    if not isinstance(stored, list):
        return stored
    parts = (_restore_tuples(part, None) for part in stored)
    return type(like)(*parts) if hasattr(like, "_fields") else tuple(parts)
