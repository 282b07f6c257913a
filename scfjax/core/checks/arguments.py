"""Checks on the numbers, choices and objects that users pass."""

import inspect
import numbers
from typing import Any

import numpy as np

from ..scalars import Range
from .limits import MemoryLimitError

_LARGEST_COUNT = 2**31 - 1  # Counters are 32-bit integers.


def require_range(
    name: str, value: Any, low: float = 0.0, high: float = np.inf, *, closed: bool = False
) -> None:
    """Refuse a value outside (low, high), or [low, high] if `closed`. None and tracers pass."""
    Range(low, high, closed).require(name, value)


def require_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(
            f"`{name}` fixes a shape, so it must be a plain integer of at least {least}; "
            f"got {value!r}."
        )
    if int(value) > _LARGEST_COUNT:
        raise MemoryLimitError(f"`{name}` is {value}, and the limit is {_LARGEST_COUNT}.")


def require_choice(name: str, value: Any, choices: Any) -> None:
    if value not in tuple(choices):
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"`{name}` must be one of {listed}; got {value!r}.")


def require_function(name: str, value: Any, arguments: tuple[str, ...], example: str) -> None:
    try:
        inspect.signature(value).bind(*arguments)
    except TypeError:
        raise TypeError(
            f"`{name}` must be a function of ({', '.join(arguments)}), such as {example}; "
            f"got {value!r}."
        ) from None


def require_instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be an object such as {example}; got {value!r}.")
