"""What a kept program is found by: all that made it.

That is scfjax's source, the libraries, the machine, JAX's settings, and the shapes and static parts
of the arguments. Nothing here can tell whether a user's own code has changed, so a call that would
run any has no key.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import sys
import time
import types
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np
import scipy

from ..patches import first_patched

_IMPORTED_AT = time.time()
_KNOWN_CODE = {"scfjax", "equinox", "jax", "jaxlib", "lineax", "numpy", "builtins", "copyreg"}
_patches_seen: list[str] = []


class _KnownCodeOnly(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        if is_code and _package(value.__module__) not in _KNOWN_CODE:
            raise pickle.PicklingError(f"{value} may change between runs.")
        return NotImplemented


def key_of(function: Any, arrays: list[Any], structure: Any, static: Any) -> str | None:
    home = {jax.local_devices()[0]}
    if any(isinstance(x, jax.Array) and x.devices() != home for x in arrays):
        return None
    outlines = [(t.shape, str(t.dtype), t.weak_type) for t in map(jax.typeof, arrays)]
    name, description = (function.__module__, function.__qualname__), io.BytesIO()
    pickler = _KnownCodeOnly(description)
    pickler.fast = True  # so that equal values give equal bytes, whichever are the same object
    try:
        pickler.dump((name, outlines, structure, jax.tree.leaves(static), repr(jax.config.values)))
    except (pickle.PicklingError, TypeError, AttributeError, ValueError, RecursionError):
        return None
    return hashlib.sha256(_origin() + description.getvalue()).hexdigest()


def departure_from_source() -> str | None:
    """How the code that would run may differ from the files that the key stands for.

    A patch counts even once it is undone, as JAX may still hold what it traced meanwhile.
    """
    if not _patches_seen and (name := first_patched()):
        _patches_seen.append(name)
    if _patches_seen:
        return f"{_patches_seen[0]} has been patched"
    changed = (x for x in _source_files() if not x.exists() or x.stat().st_mtime > _IMPORTED_AT)
    return next((f"{path} is newer than its import" for path in changed), None)


def _package(module: Any) -> str:
    return str(module).partition(".")[0]


@functools.cache
def _source_files() -> list[Path]:
    """Less any dangling link, such as an editor's lock."""
    return sorted(filter(Path.is_file, Path(__file__).parents[2].rglob("*.py")))


@functools.cache
def _origin() -> bytes:
    """A digest of the source, the libraries and the processor: a cluster shares one home."""
    digest = hashlib.sha256()
    for path in _source_files():
        digest.update(path.read_bytes())
    versions = [sys.version, *(library.__version__ for library in (jax, jaxlib, eqx, np, scipy))]
    versions.append(importlib.metadata.version("lineax"))  # which is slow to import
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "EQX_ON_ERROR")]
    digest.update(repr([versions, flags, _processor(), jax.device_count()]).encode())
    return digest.digest()


def _processor() -> Any:
    """Its instruction sets, or where those are not listed, the machine's name."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return cores, next(line for line in lines if line.startswith(("flags", "Features")))
    return cores, platform.machine(), platform.node()
