"""Limits on memory, which are checked before anything is allocated."""

import math
import numbers

import jax
from jaxtyping import PyTree

from .. import architecture


class MemoryLimitError(ValueError):
    """The input needs more memory than the limit allows. Nothing was allocated."""


def num_bytes(value: PyTree) -> int:
    """Of the arrays in a pytree, which may be traced or only outlined."""
    arrays = [leaf for leaf in jax.tree.leaves(value) if hasattr(leaf, "dtype")]
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in arrays)


def limit_for_each(given: float | None, devices: int = 1) -> float:
    """The user's `memory_limit`, or else the bytes of each of that many devices."""
    if given is None:
        return architecture.current().memory_of(devices) / devices
    if not (isinstance(given, numbers.Real) and float(given) >= 0):
        raise ValueError(f"`memory_limit` must be a number of bytes, such as 2e9; got {given!r}.")
    return given


def require_memory(what: str, needed: float, limit: float, remedy: str) -> None:
    """For a call that has an argument `memory_limit`. Both numbers are for one device."""
    if needed > limit:
        raise MemoryLimitError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and the limit is "
            f"{limit / 1e9:.3g} GB. {remedy}, or raise `memory_limit` (in bytes)."
        )


def require_device_memory(what: str, needed: float, remedy: str, devices: int = 1) -> None:
    """For the other calls: refuse only what cannot fit on the devices that will hold it."""
    hardware = architecture.current()
    _require(what, needed, hardware.memory_of(devices), hardware.platform.upper(), remedy)


def require_host_memory(what: str, needed: float, remedy: str) -> None:
    _require(what, needed, architecture.host_memory(), "machine", remedy)


def _require(what: str, needed: float, limit: float, owner: str, remedy: str) -> None:
    if needed > limit:
        raise MemoryLimitError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and the limit is this "
            f"{owner}'s {limit / 1e9:.3g} GB. {remedy}."
        )
