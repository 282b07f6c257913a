"""The memory limit, which is checked before anything is allocated."""

MEMORY_LIMIT = 16e9  # bytes


class MemoryLimitError(ValueError):
    """The input needs more memory than the limit allows. Nothing was allocated."""


def require_memory(what: str, needed: float, limit: float, remedy: str) -> None:
    if needed > limit:
        raise MemoryLimitError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and the limit is "
            f"{limit / 1e9:.3g} GB. {remedy}, or raise `memory_limit` (in bytes)."
        )
