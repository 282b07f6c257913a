"""Checks on what users pass, with messages that name the cause."""

from .arguments import require_choice, require_count, require_instance, require_range
from .extras import needs_extra
from .limits import (
    MEMORY_LIMIT,
    MemoryLimitError,
    num_bytes,
    require_machine_memory,
    require_memory,
)
from .shapes import require_like, require_shape
