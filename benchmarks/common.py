"""Helpers for the benchmark scripts."""

import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from publishing import pages, stored

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
RELEASE = "9746871"  # 0.2.0
sys.path.append(str(ROOT))  # the benchmarks share the tests' reference systems
# So that a first call compiles, whatever has run before.
os.environ["XDG_CACHE_HOME"] = (CACHE := tempfile.TemporaryDirectory()).name
RUN = stored.describe_run()
# A trial, as by a test, stores its tables and figures in this folder and leaves the manual alone.
TRIAL = os.environ.get("SCFJAX_TRIAL_DIR")
RESULTS, FIGURES = (Path(TRIAL), Path(TRIAL)) if TRIAL else (stored.FOLDER, ROOT / "docs")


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


def released_package():
    """A folder with the last release's `scfjax`, for the `PYTHONPATH` of another process."""
    archive = ["git", "archive", RELEASE, "scfjax"]
    files = subprocess.run(archive, cwd=ROOT, capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x", "-C", CACHE.name], input=files, check=True)
    return CACHE.name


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
    """Print a Markdown table as its rows come, and return them."""
    print(pages.line(header), pages.line(["---"] * len(header)), sep="\n")
    done = []
    for row in rows:
        print(pages.line(row), flush=True)
        done.append(dict(zip(header, row, strict=True)))
    print()
    return done


def publish(name, header, rows):
    """Print a table, store it under `name` among the running script's, and update the manual."""
    done = table(header, rows)
    RESULTS.mkdir(parents=True, exist_ok=True)
    stored.store(Path(sys.argv[0]).stem, name, done, RUN, RESULTS)
    if not TRIAL:
        pages.write_pages()
    return done
