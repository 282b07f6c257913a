import os

# Each worker has one core, and the threads of BLAS and OpenMP would spin on the other's. The
# workers inherit this before they load any library.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import jax
from hypothesis import settings

# The suite's time is compile time, so compile everything the quick way.
_flags = ["--xla_backend_optimization_level=1"]
if jax.__version_info__ < (0, 11):
    _flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*_flags, os.environ.get("XLA_FLAGS", "")])
jax.config.update("jax_enable_x64", True)

settings.register_profile("seeded", derandomize=True, max_examples=12, deadline=None, database=None)
settings.load_profile("seeded")
