"""Save and load states and Solutions.

A file is a NumPy `.npz` archive. Its entry `header` is JSON, with the format's `version`, the
`kind` of what is stored, and its `tree`. In the tree a scalar stands for itself, and any other
node is `{"dict": [[key, node], ...]}`, `{"list": [...]}`, `{"tuple": [...]}` or `{"array": name}`.
A module is stored as a dictionary of its fields, so renaming a field of a state needs a new
version and a step in `migrations`. Its class and static fields are in the header's `settings`,
which a file may lack.
"""

import contextlib
import json
import os
import stat
import uuid
import zipfile
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..devices import to_host
from ..outcome import RESULTS, Solution
from ..scalars import is_traced
from .migrations import VERSION, in_working_precision, migrate
from .plain import SCALARS, CheckpointError, restore, to_plain
from .settings import Settings, is_solver, settings_of, with_settings


def save(path: str | os.PathLike[str], value: Any) -> None:
    """Write a `Solution`, a solver, its state, or any pytree of them and of arrays.

    Of a function, such as a network's activation, only the name is stored.

    The file is replaced in one step, so an interrupted save leaves the old one whole. It keeps
    the old one's permissions. With several processes, all must call this, and the first writes.
    """
    if is_traced(value):
        raise ValueError("`save` cannot run under jit, vmap or grad. Save what they return.")
    arrays: dict[str, Any] = {}
    header = {
        "format": "scfjax",
        "version": VERSION,
        "kind": "solution" if isinstance(value, Solution) else "tree",
        "tree": _encode(to_plain(value), arrays, ""),
        "settings": settings_of(value),
    }
    if jax.process_index() > 0:
        return
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: there is no folder {target.parent}.")
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            _copy_permissions(target, draft)
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(old: Path, new: Path) -> None:
    """Before any data is written, so that a private file's successor is never open to others."""
    if not old.exists():
        return
    status = old.stat()
    for owner in (status.st_uid, -1):  # Only root may give a file away; a member may set its group.
        with contextlib.suppress(AttributeError, OSError):
            os.chown(new, owner, status.st_gid)
            break
    with contextlib.suppress(PermissionError):  # Some file systems have no modes.
        new.chmod(stat.S_IMODE(status.st_mode))


def load(path: str | os.PathLike[str], like: Any = None) -> Any:
    """Read what `save` wrote.

    Args:
        path: The file.
        like: Something of the same form, such as a state from `init`. The result has its classes
            and its devices, and the file's numbers and settings. With None the arrays are NumPy's
            and modules become dictionaries, but a `Solution` is still one, and any solve takes it
            as `resume`.

    Raises:
        CheckpointError: If the file is damaged, or does not fit `like`.
    """
    with Path(path).open("rb") as file:
        try:
            kind, plain, settings = _read(file)
            if like is not None:
                like, plain = with_settings(settings, like), in_working_precision(plain)
                # A network is built in float32 unless x64 is on, and a solve converts it anyway.
                return restore(plain, like, any_precision=is_solver(like))
        except CheckpointError as error:
            raise CheckpointError(f"{path}: {error}") from None
    if kind != "solution":
        return plain
    result = jax.tree.map(lambda _: plain["result"]["_value"], RESULTS.running)
    return Solution(**plain | {"result": result})


def _read(file: Any) -> tuple[str, Any, Settings]:
    if not b"PK\x03\x04".startswith(file.read(4)):
        raise CheckpointError("This is no scfjax checkpoint.")
    file.seek(0)
    try:
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            entries = dict(archive)
    except (zipfile.BadZipFile, EOFError, OSError, ValueError, RuntimeError) as error:
        raise CheckpointError(f"The file is truncated or damaged ({error}).") from None
    try:
        header = json.loads(entries["header"].tobytes())
        version = {"scfjax": header["version"]}[header["format"]]
    except (KeyError, TypeError, ValueError):
        raise CheckpointError("This archive is no scfjax checkpoint.") from None
    if version not in range(1, VERSION + 1):
        raise CheckpointError(
            f"The file has format {version}, and this scfjax reads 1 to {VERSION}. Upgrade scfjax."
        )
    try:
        plain = migrate(_decode(header["tree"], entries), version)
        return header["kind"], plain, header.get("settings", {})
    except KeyError as error:
        raise CheckpointError(f"The file is damaged: it lacks the entry {error}.") from None


def _encode(node: Any, arrays: dict[str, Any], place: str) -> Any:
    if eqx.is_array(node) or isinstance(node, complex):
        array = to_host(node)
        if array.dtype.kind in "biufcSU":
            arrays[name := f"array{len(arrays)}"] = array
            return {"array": name}
    elif isinstance(node, SCALARS):
        return node
    elif isinstance(node, dict) and all(isinstance(key, SCALARS) for key in node):
        return {"dict": [[k, _encode(v, arrays, f"{place}.{k}")] for k, v in node.items()]}
    elif isinstance(node, list | tuple):
        parts = [_encode(v, arrays, f"{place}[{i}]") for i, v in enumerate(node)]
        return {type(node).__name__: parts}
    raise TypeError(
        f"Cannot save the {type(node).__name__} at `{place or '.'}`: only numbers, strings and "
        "NumPy's own types of array are stored."
    )


def _decode(node: Any, arrays: dict[str, Any]) -> Any:
    match node:
        case {"array": name}:
            return arrays[name]
        case {"dict": pairs}:
            return {key: _decode(part, arrays) for key, part in pairs}
        case {"list": parts}:
            return [_decode(part, arrays) for part in parts]
        case {"tuple": parts}:
            return tuple(_decode(part, arrays) for part in parts)
    return node
