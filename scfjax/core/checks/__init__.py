"""Checks on what users pass, with messages that name the cause."""

from .arguments import (
    require_choice,
    require_count,
    require_function,
    require_instance,
    require_range,
)
from .extras import needs_extra
from .limits import (
    MemoryLimitError,
    limit_for_each,
    num_bytes,
    require_device_memory,
    require_host_memory,
    require_memory,
)
from .shapes import naming_misfits, require_like, require_shape
