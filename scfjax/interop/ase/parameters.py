"""Settings as the plain data that ASE stores in trajectories and databases, and back.

A functional or a solver becomes the text that would make it, such as "LKT(a=1.3, ...)". What no
text can make, such as a function or a large array, becomes a digest in angle brackets.
"""

import ast
import dataclasses
import functools
import inspect
import os
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ... import ofdft, planewave
from ...core.digest import digest
from ...core.scalars import bound_fields
from ...ofdft.search import make_wolfe

_NAMES = vars(planewave) | vars(ofdft.preconditioners) | vars(ofdft)
_MAKERS: dict[str, Any] = {name: x for name, x in _NAMES.items() if isinstance(x, type)}
_MAKERS["Wolfe"] = make_wolfe  # `ofdft` imports that class on first use
_DEEPEST = 8  # a function can close over itself


def to_plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: to_plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(entry) for entry in value]
    if eqx.is_array(value):
        return np.asarray(value).tolist()
    if isinstance(value, jax.Device):
        return f"{value.platform}:{value.id}"
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value if isinstance(value, str | int | float | None) else _text(value, _DEEPEST)


def is_opaque(value: Any) -> bool:
    """Whether its plain form may leave something out."""
    return "<" in str(to_plain(value))


def _text(value: Any, depth: int) -> str:
    inner = functools.partial(_text, depth=depth - 1)
    if eqx.is_array(value):
        return repr(value.item()) if value.ndim == 0 else f"<array {digest(value)[:12]}>"
    if isinstance(value, str | bytes | int | float | None):
        return repr(value)
    name = getattr(value, "__name__", type(value).__name__).strip("<>")
    if depth == 0:
        return f"<{name}>"
    if isinstance(value, list | tuple | Mapping):
        items = value.items() if isinstance(value, Mapping) else value
        return f"[{', '.join(map(inner, items))}]"
    if isinstance(value, ofdft.Auto) and eqx.tree_equal(value, ofdft.Auto()):
        return "Auto()"
    if type(value).__module__.startswith("optimistix."):  # whose names may be ours too
        return f"<optimistix.{name} {digest(inner(vars(value)))[:12]}>"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        own = [f.name for f in dataclasses.fields(value) if f.name not in bound_fields(value)]
        fields = (f"{field}={inner(getattr(value, field))}" for field in own)
        return f"{name}({', '.join(fields)})"
    return f"<{name} {digest(inner(_contents(value)))[:12]}>"


def _contents(value: Any) -> list[Any]:
    """What a function computes with: its code, its constants and the variables that it reads.

    Its traced program would say it better, but a setting is recorded before there is a grid.
    """
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if inspect.iscode(value):
        return [value.co_code, value.co_consts, value.co_names]
    if not inspect.isfunction(function := inspect.unwrap(value)):
        # Only numbers count, since other attributes can lead through a whole program.
        attributes = {} if inspect.ismodule(value) else getattr(value, "__dict__", {})
        return [{name: x for name, x in attributes.items() if eqx.is_array_like(x)}]
    if (function.__module__ or "").startswith(("jax", "equinox", "scfjax")):
        return [function.__qualname__]
    seen = inspect.getclosurevars(function)
    return [function.__code__, function.__defaults__, seen.nonlocals, seen.globals]


def restore_devices(value: Any) -> Any:
    """The devices that `to_plain` gave these names for. Anything else passes through."""
    if not isinstance(value, list | tuple) or not all(isinstance(name, str) for name in value):
        return value
    known = {to_plain(device): device for device in jax.devices()}
    if missing := [name for name in value if name not in known]:
        raise ValueError(f"`devices` names {missing}, and JAX has only {list(known)} here.")
    return [known[name] for name in value]


def is_call(value: Any) -> bool:
    """Whether it is the text of one of our objects, and so no file's name."""
    return isinstance(value, str) and value.endswith(")") and value.partition("(")[0] in _MAKERS


def restore_setting(
    name: str, value: Any, makers: Mapping[str, Any] = _MAKERS, example: str = "ofdft.WT()"
) -> Any:
    """The object that `to_plain` gave this text for. Anything but a text passes through."""

    def build(node: ast.expr) -> Any:
        match node:
            case ast.Call(ast.Name(maker), [], words) if maker in makers:
                return makers[maker](**{str(word.arg): build(word.value) for word in words})
        return ast.literal_eval(node)

    if not isinstance(value, str):
        return value
    try:
        return build(ast.parse(value, mode="eval").body)
    except (SyntaxError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be an object, such as {example}, or its text from `todict()`; "
            f"got {value!r}. Pass a function, or another package's class, as the object itself."
        ) from error
