"""Compiled programs that outlive the process, in JAX's persistent cache.

JAX finds one by the traced program itself, the device and its own version, so none can be stale.
"""

import contextlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

SWITCH = "SCFJAX_NO_CACHE"
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_SETTINGS = {"jax_compilation_cache_max_size": 2**29, _LEAST_SECONDS: 0.1}
_changing = threading.Lock()


@contextlib.contextmanager
def use_disk_cache(*, small_programs: bool = False) -> Iterator[None]:
    """In this block JAX keeps what it compiles in scfjax's folder, unless it has one already.

    It reads the whole folder for each program that it adds. So only a block that has few
    `small_programs`, which compile in under a tenth of a second, should ask to keep them.
    """
    settings = _SETTINGS | ({_LEAST_SECONDS: 0.0} if small_programs else {})
    with _changing:
        is_free = jax.config.values["jax_compilation_cache_dir"] is None
        folder = _private_folder() if is_free and os.environ.get(SWITCH, "0") in ("", "0") else None
        before = folder and _configure(settings | {"jax_compilation_cache_dir": str(folder)})
    try:
        yield
    finally:
        if before:
            with _changing:
                _configure(before)


def _configure(settings: dict[str, Any]) -> dict[str, Any]:
    """Change JAX's settings, and return what they were."""
    before = {name: jax.config.values[name] for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()
    return before


def _private_folder() -> Path | None:
    """The files hold code that will run, so nobody else may be able to write them."""
    import platformdirs

    folder = platformdirs.user_cache_path("scfjax", appauthor=False) / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    status = folder.stat()
    is_shared = os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if is_shared else folder
