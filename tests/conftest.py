import gc
import os
import sys
from pathlib import Path

# Each worker has one core, and the threads of BLAS and OpenMP would spin on the other's. The
# workers inherit this before they load any library.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# No test may depend on an earlier run, or leave files in the home folder.
os.environ["SCFJAX_NO_CACHE"] = "1"

import jax
from hypothesis import settings

# The suite's time is compile time, so compile everything the quick way.
_flags = ["--xla_backend_optimization_level=0"]
if jax.__version_info__ < (0, 11):
    _flags.append("--xla_cpu_use_fusion_emitters=false")
if "tests.accelerator" not in sys.modules:  # There the compiler is under test too.
    os.environ["XLA_FLAGS"] = " ".join([*_flags, os.environ.get("XLA_FLAGS", "")])
jax.config.update("jax_enable_x64", True)
# Tracing makes many objects that live long, and the collector would keep visiting them.
gc.set_threshold(50_000, 20, 20)

settings.register_profile("seeded", derandomize=True, max_examples=12, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_runtest_teardown(item, nextitem):
    """Each kernel takes memory maps, and a process that passes Linux's 65530 crashes."""
    maps = Path("/proc/self/maps")
    is_due = item.get_closest_marker("slow") or (nextitem and nextitem.path != item.path)
    if is_due and maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()
