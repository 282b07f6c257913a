"""Optional packages."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turn a failed import inside the block into a message that names the extra."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This part of scfjax needs `{error.name}`, which comes with the extra `{extra}`. "
            f'In a clone of scfjax, run: pip install ".[{extra}]"',
            name=error.name,
        ) from error
