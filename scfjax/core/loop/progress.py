"""A live display of a solve, one line a step. It works under jit."""

import sys
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np

from ..outcome import Status
from ..scalars import Count

Progress: TypeAlias = bool | Callable[[dict[str, float]], None]


def print_row(row: dict[str, float]) -> None:
    """Write one step to standard error, under a header if it is the first."""
    names = [name for name in ("step", "num_evals", "energy", "residual_norm") if name in row]
    formats = {"energy": "18.10f", "residual_norm": "18.3e"}
    widths = {name: 18 if name in formats else 10 for name in names}
    if row["step"] == 1:
        print("".join(name.rjust(widths[name]) for name in names), file=sys.stderr)
    cells = (format(row[name], formats.get(name, "10.0f")) for name in names)
    print("".join(cells), file=sys.stderr, flush=True)


def show(progress: Progress, step: Count, status: Status, max_steps: int) -> None:
    """Hand the latest metrics and counts to the display, on the host."""
    if progress is False:
        return
    display = print_row if progress is True else progress

    row = {"step": step, **status.metrics, **status.counts}
    types = {name: value.dtype for name, value in row.items()}

    def on_host(raw: dict[str, np.ndarray]) -> None:
        row = {name: np.asarray(raw[name]).reshape(-1).view(types[name]).item() for name in types}
        # Under vmap, members that have finished still pass through here.
        if 0 < row["step"] <= max_steps:
            display(row)

    # As bytes, because the callback's thread would round to float32 if x64 is only on locally.
    raw = {name: jax.lax.stop_gradient(value)[None].view(np.uint8) for name, value in row.items()}
    jax.debug.callback(on_host, raw)
