"""Run every setting on every problem."""

import dataclasses
import itertools
import math
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..core.algebra import tree
from ..core.checks import num_bytes, require_host_memory
from ..core.devices import line_of
from ..core.ensembles import Batch, as_members, sort_into_buckets
from ..core.outcome import result_names
from .batches import Group, run_in_chunks
from .labelled import Study
from .ledger import Ledger, Piece

_LEAST_BYTES = 256  # that the results of one solve take


def study(
    solve: Callable[..., Any],
    problems: Sequence[Any] | Mapping[Any, Any],
    grid: Mapping[str, Any] | None = None,
    *,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
    memory_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Study:
    """Call `solve(problem, **setting)` for every problem and every point of `grid`.

    The solves are vmapped, in chunks; on a CPU, large ones take turns, which is faster there.
    Different cells or molecules are padded as by `stack`, in a few buckets of size. Each bucket
    compiles once for all values of the real-valued hyperparameters. A solve that fails is marked,
    and does not raise.

    Args:
        solve: A function that JAX can trace, and that returns a `Solution`, ours or optimistix's.
            Arrays beside it are kept too, as from `return sol, {"forces": forces}`.
        problems: A list of pytrees, or a dictionary from labels to them.
        grid: The values of each hyperparameter. Floats are traced. Anything else, such as an
            integer or a name, compiles once for each value. A dictionary gives values labels.
        devices: Spread each chunk over these, such as `jax.devices()`.
        progress: Show a bar on standard error.
        memory_limit: The bytes that a chunk may take on each device. Default: all that it has.
        checkpoint: A file that keeps the finished solves. If it exists, the study goes on from
            it. That of another study is refused with a `CheckpointError`.
    """
    members = list(map(tree.floats_as_arrays, as_members("problems", problems)))
    if "problem" in (grid := dict(grid or {})):
        raise ValueError("The name 'problem' is taken by the ensemble's axis.")
    axes = {"problem": problems} | grid
    shape = tuple(_length(name, given) for name, given in axes.items())
    _require_room(shape, _LEAST_BYTES)
    coords, values = {}, {}
    for name, given in axes.items():
        coords[name], values[name] = _axis(name, given)
    del values["problem"]
    traced = {name: np.array(v) for name, v in values.items() if _is_real(v)}
    static = {name: v for name, v in values.items() if name not in traced}
    groups = list(_groups(solve, members, traced, static, list(coords), shape))
    # The results are kept by chunk, and then once more in their places.
    _require_room(shape, _LEAST_BYTES + 2 * num_bytes(groups[0][0].trace[1]))

    mesh = line_of(devices)
    labels = {name: str(axis.tolist()) for name, axis in coords.items()}
    inputs = {
        "problems": (labels.pop("problem"), members),
        "settings": (list(labels.items()), values),
    }

    def solve_again(done: np.ndarray) -> Iterator[Piece]:
        for group, places in (each for each in groups if each[0].fixed is groups[0][0].fixed):
            first = dataclasses.replace(
                group, settings={n: x[:1] for n, x in group.settings.items()}
            )
            yield from _run(first, places[:, :1], ~done, mesh, memory_limit)

    ledger = Ledger(
        math.prod(shape), checkpoint, inputs, lambda i: groups[i][0].trace[0], solve_again
    )
    show = _show if progress and jax.process_index() == 0 else lambda _: None
    try:
        show(ledger.done)
        for i, (group, places) in enumerate(groups):
            for piece in _run(group, places, ledger.done, mesh, memory_limit):
                ledger.add(i, piece)
                show(ledger.done)
    finally:
        ledger.save()
    data, history = (
        _assemble([(p["at"], p[part]) for p in ledger.pieces], shape)
        for part in ("data", "history")
    )
    data["result"] = result_names(data["result"])
    return Study(coords, data, history)


def _run(
    group: Group, places: np.ndarray, done: np.ndarray, mesh: Any, memory_limit: float | None
) -> Iterator[Piece]:
    if not done[places].all():
        for index, (data, history) in run_in_chunks(group, done[places], mesh, memory_limit):
            yield {"at": places[index].ravel(), "data": data, "history": history}


def _length(name: str, given: Any) -> int:
    if isinstance(given, str) or not hasattr(given, "__len__") or len(given) == 0:
        raise ValueError(f"`{name}` needs a list of at least one value; got {given!r}.")
    return len(given)


def _require_room(shape: tuple[int, ...], each: int) -> None:
    what = f"A study of {' × '.join(map(str, shape))} solves"
    require_host_memory(what, each * math.prod(shape), "Use a coarser grid, or fewer `max_steps`")


def _groups(
    solve: Callable[..., Any],
    members: list[Any],
    traced: dict[str, np.ndarray],
    static: dict[str, list[Any]],
    names: list[str],
    shape: tuple[int, ...],
) -> Iterator[tuple[Group, np.ndarray]]:
    """Each group, and the places of its solves in the results, by problem and traced setting."""
    meshes = np.meshgrid(*traced.values(), indexing="ij")
    settings = {name: axis.ravel() for name, axis in zip(traced, meshes, strict=True)}
    order = [names.index(name) for name in ("problem", *static, *traced)]
    places = np.arange(math.prod(shape)).reshape(shape).transpose(order)
    places = places.reshape(len(members), -1, math.prod(map(len, traced.values())))
    buckets = [(each, Batch([members[j] for j in each])) for each in sort_into_buckets(members)]
    for i, chosen in enumerate(itertools.product(*static.values())):
        fixed = dict(zip(static, chosen, strict=True))
        for alike, batch in buckets:
            yield Group(solve, batch, settings, fixed), places[alike, i]


def _axis(name: str, given: Any) -> tuple[np.ndarray, list[Any]]:
    """The labels and the values."""
    if isinstance(given, Mapping):
        labels = [str(label) if isinstance(label, tuple) else label for label in given]
        return np.array(labels), list(given.values())
    if name == "problem":
        return np.arange(len(given)), list(given)
    values = given.tolist() if hasattr(given, "tolist") else list(given)
    plain = all(isinstance(value, int | float | np.number) for value in values)
    return np.array(values if plain else list(map(str, values))), values


def _is_real(values: list[Any]) -> bool:
    numbers = all(isinstance(value, int | float | np.number) for value in values)
    return numbers and np.array(values).dtype.kind == "f"


def _assemble(
    pieces: list[tuple[np.ndarray, dict[str, np.ndarray]]], shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """Put the chunks in their places. What a solve lacks is NaN, or False in a mask."""
    whole = {}
    for name in dict.fromkeys(name for _, found in pieces for name in found):
        parts = [(at, found[name]) for at, found in pieces if name in found]
        if len({part.ndim for _, part in parts}) > 1:
            raise ValueError(f"`{name}` has more axes in some solves than in others.")
        sizes = np.array([part.shape[1:] for _, part in parts], int)
        steps, dtype = tuple(sizes.max(0)), np.result_type(*(part for _, part in parts))
        has_gaps = len(parts) < len(pieces) or np.any(sizes < steps)
        blank = np.nan if has_gaps and not (steps and dtype.kind == "b") else False
        array = np.full((math.prod(shape), *steps), blank, np.result_type(dtype, blank))
        for at, part in parts:
            array[at, *map(slice, part.shape[1:])] = part
        whole[name] = array.reshape(shape + steps)
    return whole


def _show(finished: np.ndarray) -> None:
    done, total = int(finished.sum()), finished.size
    bar = ("#" * (30 * done // total)).ljust(30, "-")
    print(f"\r[{bar}] {done}/{total}", end="\n" * (done == total), file=sys.stderr, flush=True)
