"""Helpers for the benchmark scripts."""

import os
import platform
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
sys.path.append(str(ROOT))  # the benchmarks share the tests' reference systems
# So that a first call compiles, whatever has run before.
os.environ["XDG_CACHE_HOME"] = (CACHE := tempfile.TemporaryDirectory()).name


def describe_machine():
    print(f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__}\n")


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args, **kwargs))
    return result, time.perf_counter() - start


def race(functions, rounds):
    """The median time of each function. They take turns, so that noise hits all alike."""
    for function in functions.values():
        timed(function)
    times = [[timed(function)[1] for function in functions.values()] for _ in range(rounds)]
    return dict(zip(functions, np.median(times, axis=0), strict=True))


def structure(name):
    import ase.io

    return ase.io.read(DATA / "structures" / f"{name}.extxyz")


def aluminium_file():
    """The bulk-derived local pseudopotential of Huang and Carter (2008)."""
    path = Path(os.environ.get("SCFJAX_PSEUDO_DIR", ".")) / "al.lda.recpot"
    if not path.exists():
        raise SystemExit(
            "Set SCFJAX_PSEUDO_DIR to a folder with al.lda.recpot, from "
            "github.com/EACcodes/local-pseudopotentials."
        )
    return str(path)


def table(header, rows):
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header)):
        print("| " + " | ".join(map(str, row)) + " |")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
