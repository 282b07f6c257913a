"""The answers of the checks on a CPU, in float64."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from . import plan
from .processes import CORES
from .schedule import checker

PATH = Path(__file__).with_name("cpu_values.json")


def store(seconds):
    deadline, values = time.monotonic() + seconds, {}
    workers = [checker(group, "float64", cpu=True) for group in plan.CHECKS]
    with ThreadPoolExecutor(CORES) as pool:
        for worker in pool.map(lambda worker: worker.advance(deadline), workers):
            for name in plan.CHECKS[worker.task["work"]]:
                values[name] = worker.figures.get(name, worker.failure)
                if isinstance(values[name], str):
                    raise SystemExit(f"Nothing was stored. The check {name}: {values[name]}")
    PATH.write_text(json.dumps(values, indent=1) + "\n", encoding="utf-8")


def relative_error(name, values):
    """The largest among the numbers of a check. It is NaN if any of them is."""
    expected = json.loads(PATH.read_text(encoding="utf-8"))[name]
    errors = [abs(found / wanted - 1) for found, wanted in zip(values, expected, strict=True)]
    return max(errors, key=lambda error: (error != error, error))
