"""Limits on memory, which are checked before anything is allocated."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax
from jaxtyping import PyTree

MEMORY_LIMIT = 16e9  # bytes


class MemoryLimitError(ValueError):
    """The input needs more memory than the limit allows. Nothing was allocated."""


def num_bytes(value: PyTree) -> int:
    """Of the arrays in a pytree, which may be traced or only outlined."""
    arrays = [leaf for leaf in jax.tree.leaves(value) if hasattr(leaf, "dtype")]
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in arrays)


def require_memory(what: str, needed: float, limit: float, remedy: str) -> None:
    """For a call that has an argument `memory_limit`."""
    if needed > limit:
        raise MemoryLimitError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and the limit is "
            f"{limit / 1e9:.3g} GB. {remedy}, or raise `memory_limit` (in bytes)."
        )


def require_machine_memory(what: str, needed: float, remedy: str) -> None:
    """For the other calls: refuse only what cannot fit at all."""
    if needed > (limit := machine_memory()):
        raise MemoryLimitError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and the limit is this "
            f"machine's {limit / 1e9:.3g} GB. {remedy}."
        )


@functools.cache
def machine_memory() -> float:
    """The bytes that all processes have together: on their accelerators, or else their hosts."""
    if device := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return max(device * jax.device_count(), _host_memory())
    return _host_memory() * jax.process_count()


def _host_memory() -> float:
    known = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        known.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        known.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))  # a container's share
    with contextlib.suppress(ImportError):
        import resource

        known.append(resource.getrlimit(resource.RLIMIT_AS)[0])  # `ulimit -v`; negative for none
    return min((size for size in known if size > 0), default=1e12)
