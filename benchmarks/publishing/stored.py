"""The tables of each script, in `benchmarks/results/<script>.json`.

A file has `tables` and `runs`. A table is a list of rows, and a row maps headings to cells. Its
first cell is its label, and its `run` names the entry of `runs` that says where it was measured.
A count is an integer, or starts with "no" if the solve did not converge. Other cells are text.
"""

import json
import os
import platform
import re
import subprocess
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FOLDER = ROOT / "benchmarks" / "results"
PACKAGES = "jax", "numpy", "scipy", "jaxopt", "pyscf", "pyscfad", "gpaw", "dftpy"


def describe_run():
    """The provenance of what this process measures."""

    def git(*arguments):
        try:
            done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True)
        except FileNotFoundError:
            return ""
        return done.stdout.strip()

    commit = git("rev-parse", "--short", "HEAD") or "unknown"
    edited = git("status", "--porcelain", "--untracked-files=no", "--", "*.py")
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    versions = {name: x.version for name in PACKAGES for x in metadata.distributions(name=name)}
    return {
        "commit": commit + " with changes" * bool(edited),
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "processor": model[1] if model else platform.processor() or platform.machine(),
        "cores": len(os.sched_getaffinity(0)) if platform.system() == "Linux" else os.cpu_count(),
        "versions": {"python": platform.python_version(), **versions},
    }


def load(script, folder=FOLDER):
    path = folder / f"{script}.json"
    return json.loads(path.read_text("utf-8")) if path.exists() else {"runs": {}, "tables": {}}


def by_label(rows):
    return {str(next(iter(row.values()))): row for row in rows}


def cell(script, table, label, heading):
    return by_label(load(script)["tables"][table])[label][heading]


def store(script, table, rows, run, folder=FOLDER):
    """Put in the rows of a run. Those with other labels stay, with their own provenance."""
    results = load(script, folder)
    name = f"{run['commit']} {run['date']}"
    old = by_label(results["tables"].get(table, []))
    new = by_label(row | {"run": name} for row in rows)
    # A run of the whole table also sets its order.
    results["tables"][table] = list((old | new if old.keys() - new.keys() else new).values())
    used = {row["run"] for rows in results["tables"].values() for row in rows}
    results["runs"] = {key: x for key, x in (results["runs"] | {name: run}).items() if key in used}
    text = json.dumps(results, ensure_ascii=False, indent=1, default=lambda array: array.item())
    # One line to a row, so that a diff shows which figures moved.
    (folder / f"{script}.json").write_text(re.sub(r"\n {4}|\n {3}(?=})", " ", text) + "\n", "utf-8")
