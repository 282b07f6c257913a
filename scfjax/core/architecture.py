"""What sets a CPU apart from an accelerator. No other module asks which of them it runs on.

The physics is written once. Where the two kinds of hardware want different programs, the code
reads a property of `current()`. A test, or an export for other hardware, can put another
architecture in its place: `with assume(Architecture("gpu", 6e9)): ...`.
"""

import contextlib
import functools
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax

_BATCH_SHARE = 1 / 16  # of an accelerator's memory
_CPU_CHUNK = 2**27, 64  # the most bytes, and the most members, of an ensemble at once
_MOST_MEMBERS = 2**16  # on an accelerator

assume = jax.make_user_context(None)  # It is part of jit's cache key.


class Architecture(NamedTuple):
    """A kind of device.

    Attributes:
        platform: `"cpu"`, `"gpu"` or `"tpu"`.
        memory: The bytes of one device. All the CPU devices of a process share these.
    """

    platform: str
    memory: float

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"

    @property
    def has_double_precision(self) -> bool:
        """A TPU has no complex128, and so no FFT in float64."""
        return self.platform != "tpu"

    def memory_of(self, devices: int) -> float:
        """The bytes that this many have together."""
        return self.memory * (min(devices, jax.process_count()) if self.is_cpu else devices)

    def batch_size(self, count: int, bytes_each: float) -> int:
        """How many of `count` like tasks to do at once, if each needs this much workspace.

        A CPU is fastest on one, which stays in its cache. An accelerator pays for each launch and
        for each test of a condition, so it takes as many as fit, in batches of even size.
        """
        if self.is_cpu:
            return 1
        most = max(int(_BATCH_SHARE * self.memory // bytes_each), 1)
        batches = math.ceil(count / most)
        return math.ceil(count / batches)

    def ensemble_size(self, bytes_each: float) -> int:
        """How many members of an ensemble to put into one program, if each needs this much.

        On a CPU they mostly take turns, so a small chunk loses nothing and ends sooner. An
        accelerator wants enough of them to fill it, and half its memory is left for their results.
        """
        useful, most = _CPU_CHUNK if self.is_cpu else (self.memory / 2, _MOST_MEMBERS)
        return max(min(int(useful // bytes_each), most), 1)


def current() -> Architecture:
    """That of the `default_device`."""
    return assume.value or of_device(default_device())


def default_device() -> Any:
    """The one on which JAX puts new arrays."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]  # pyright: ignore[reportArgumentType]


@functools.cache
def of_device(device: Any) -> Architecture:
    on_board = (device.memory_stats() or {}).get("bytes_limit")
    return Architecture(device.platform, on_board or host_memory())


@functools.cache
def host_memory() -> float:
    """The least of the machine's bytes, a container's or a Slurm job's share, and `ulimit -v`."""
    known = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        known.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError):
        known += control_group_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))
    with contextlib.suppress(ImportError):
        import resource

        known.append(resource.getrlimit(resource.RLIMIT_AS)[0])  # negative for none
    return min((size for size in known if size > 0), default=1e12)


def control_group_limits(listing: Path, root: Path) -> list[int]:
    """In bytes: of this process's group (Linux's version 2), and of those that it lies within."""
    own = Path(listing.read_text().partition("0::/")[2].strip())
    limits = []
    for group in (own, *own.parents):
        with contextlib.suppress(ValueError, OSError):  # It reads "max", or has no such file.
            limits.append(int((root / group / "memory.max").read_text()))
    return limits
