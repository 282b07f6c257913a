"""Times without compilation, and the peak of memory."""

import resource
import statistics
import sys
import time

import jax

_ENOUGH_SECONDS, _ENOUGH_CALLS = 2, 8
_compilations = []


def _note(event, seconds, **_):
    if event.endswith("backend_compile_duration"):
        _compilations.append(seconds)


jax.monitoring.register_event_duration_secs_listener(_note)


def pause():
    """Wait until this process has the machine to itself."""
    yield {"compile_s": sum(_compilations)}
    yield "pause"


def median_time(function):
    """The last result, and the median time of the calls. A call that compiles does not count.

    Nor does the first, in which a GPU loads kernels and gets memory, unless it is the only one.
    """
    times = []
    while len(times) < _ENOUGH_CALLS and sum(times) < _ENOUGH_SECONDS:
        compiled, result = len(_compilations), None  # The last result would take up memory.
        yield "timing"
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds = time.perf_counter() - start
        yield "timed"
        if len(_compilations) == compiled:
            times.append(seconds)
        else:
            yield {"compile_s": sum(_compilations), "compiled_late": True}
    return result, statistics.median(times[1:] or times)


def peak_gigabytes():
    """Of the arrays on an accelerator. On a CPU, of the whole process."""
    on_board = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    unit = 1 if sys.platform == "darwin" else 1024
    return (on_board or unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e9
