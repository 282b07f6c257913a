"""Compiled programs that outlive the process, so that a script's next run need not even trace."""

import contextlib
import contextvars
import functools
import logging
import os
import pickle
import re
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jaxlib
from jax.experimental import serialize_executable
from jax.extend.backend import register_backend_cache

from . import program_files
from .program_keys import departure_from_source, key_of

SWITCH = "SCFJAX_NO_CACHE"

_log = logging.getLogger("scfjax")
_wanted = contextvars.ContextVar("wanted", default=False)


@contextlib.contextmanager
def keeping_programs() -> Iterator[None]:
    """In this block, `solver_jit` keeps what it compiles on disk."""
    token = _wanted.set(os.environ.get(SWITCH, "0") in ("", "0"))
    try:
        yield
    finally:
        _wanted.reset(token)


class _Program(NamedTuple):
    compiled: Any  # from a list of arrays to a list of arrays
    outline: Any  # the output, with `...` for each array

    def __call__(self, arrays: list[Any]) -> Any:
        found = iter(self.compiled(arrays))
        return jax.tree.map(lambda leaf: next(found) if leaf is ... else leaf, self.outline)


@functools.lru_cache(64)  # Each takes hundreds of memory maps, and Linux gives a process 65530.
def _in_memory(key: str) -> list[_Program]:
    """The place for one program, which is empty at first and after `jax.clear_caches()`."""
    return []


register_backend_cache(_in_memory, "scfjax's programs")


def kept_call(function: Any, args: Any, settings: Callable[[], Any]) -> Callable[[], Any] | None:
    """Find or compile a program for `function(*args)`, ready to call. None if it cannot be kept."""
    if not _wanted.get() or jax.default_backend() != "cpu" or jax.config.values["jax_disable_jit"]:
        return None
    dynamic, static = eqx.partition(args, eqx.is_array)
    arrays, structure = jax.tree.flatten(dynamic)
    name, key = function.__name__, key_of(function, arrays, structure, static)
    if key is None:
        _log.info("%s is not kept: it has code of the user's, or is on another device.", name)
        return None
    if place := _in_memory(key):
        return functools.partial(place[0], arrays)
    if departure := departure_from_source():
        _log.info("%s is not kept: %s.", name, departure)
        return None
    program = _read(name, key)
    if program is None:
        program = _compiled(
            lambda x: function(*eqx.combine(structure.unflatten(x), static)), arrays, settings()
        )
        _write(name, key, program)
    place.append(program)
    return functools.partial(program, arrays)


def _compiled(function: Callable[[Any], Any], arrays: list[Any], settings: Any) -> _Program:
    outlines = []

    def program(arrays: list[Any]) -> list[Any]:
        output = function(arrays)
        outlines.append(jax.tree.map(lambda leaf: ... if eqx.is_array(leaf) else leaf, output))
        return list(filter(eqx.is_array, jax.tree.leaves(output)))

    return _Program(jax.jit(program).lower(arrays).compile(settings), outlines[-1])


def _write(name: str, key: str, program: _Program) -> None:
    if re.search(r'custom_call_target="[^"]*callback', program.compiled.as_text()):
        _log.info("%s is not kept: it calls back to Python.", name)
        return
    try:
        parts = serialize_executable.serialize(program.compiled), program.outline
        program_files.write(key, zlib.compress(pickle.dumps(parts), 1))
        _log.info("%s is compiled and kept.", name)
    except Exception as error:  # Whatever fails here must cost only time.
        _log.info("%s is not kept: %r", name, error)


def _read(name: str, key: str) -> _Program | None:
    try:
        if (content := program_files.read(key)) is None:
            return None
        parts, outline = pickle.loads(zlib.decompress(content))
        if b"lapack" in parts[0]:  # Lowering would have done this, and without it LAPACK crashes.
            jaxlib.lapack._lapack.initialize()  # pyright: ignore[reportAttributeAccessIssue]
        devices = jax.local_devices()[:1]
        compiled = serialize_executable.deserialize_and_load(*parts, execution_devices=devices)
    except Exception as error:
        _log.info("%s cannot be loaded: %r", name, error)
        return None
    _log.info("%s is loaded.", name)
    return _Program(compiled, outline)
