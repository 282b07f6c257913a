"""A private folder of bounded size, whose files are whole or are refused."""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

import platformdirs

MOST_BYTES = 2**29
_DIGEST = hashlib.sha256().digest_size


def read(key: str) -> bytes | None:
    try:
        path = _folder() / key
        stored = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        path.touch()  # so that it is the last to go
    digest, content = stored[:_DIGEST], stored[_DIGEST:]
    if digest != _digest(key, content):
        raise ValueError(f"{path} is damaged.")
    return content


def write(key: str, content: bytes) -> None:
    """Other processes see the old file or the new one, and never a part."""
    folder = _folder()
    handle, unfinished = tempfile.mkstemp(dir=folder)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(_digest(key, content) + content)
        os.replace(unfinished, folder / key)
    finally:
        Path(unfinished).unlink(missing_ok=True)
    _drop_the_oldest(folder)


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _folder() -> Path:
    """The files hold code that will run, so nobody else may be able to write them."""
    folder = platformdirs.user_cache_path("scfjax", appauthor=False) / "programs"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(f"{folder} is not private.")
    return folder


def _drop_the_oldest(folder: Path) -> None:
    found = []
    for path in folder.iterdir():
        with contextlib.suppress(FileNotFoundError):  # Another process was quicker.
            found.append(((status := path.stat()).st_mtime, status.st_size, path))
    kept = 0
    for _, size, path in sorted(found, reverse=True):
        if (kept := kept + size) > MOST_BYTES:
            path.unlink(missing_ok=True)
