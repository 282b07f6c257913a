"""Run every setting on every problem."""

import itertools
import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..core.algebra import tree
from ..core.checks import MEMORY_LIMIT
from ..core.devices import line_of
from ..core.outcome import Solution, result_names
from .batches import run_in_chunks
from .labelled import Study


def study(
    solve: Callable[..., Solution],
    problems: Sequence[Any] | Mapping[Any, Any],
    grid: Mapping[str, Any] | None = None,
    *,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
    memory_limit: float = MEMORY_LIMIT,
) -> Study:
    """Call `solve(problem, **setting)` for every problem and every point of `grid`.

    The solves are vmapped, in chunks; on a CPU, large ones take turns, which is faster there.
    Problems of one shape, with all values of the real-valued hyperparameters, share one
    compilation. A solve that fails is marked, and does not raise.

    Args:
        solve: A function that JAX can trace, and that returns a `Solution`.
        problems: A list of pytrees, or a dictionary from labels to them.
        grid: The values of each hyperparameter. Floats are traced. Anything else, such as an
            integer or a name, compiles once for each value. A dictionary gives values labels.
        devices: Spread each chunk over these, such as `jax.devices()`.
        progress: Show a bar on standard error.
        memory_limit: The bytes that a chunk may take on each device.
    """
    if not isinstance(problems, Mapping | list | tuple):
        raise TypeError("`problems` must be a list or a dictionary. For just one, pass [problem].")
    if "problem" in (grid := dict(grid or {})):
        raise ValueError("The name 'problem' is taken by the ensemble's axis.")
    coords, values = {}, {}
    for name, given in ({"problem": problems} | grid).items():
        coords[name], values[name] = _axis(name, given)
    members = list(map(tree.floats_as_arrays, values.pop("problem")))
    traced = {name: np.array(v) for name, v in values.items() if _is_real(v)}
    static = [name for name in values if name not in traced]
    shape, mesh = tuple(map(len, coords.values())), line_of(devices)
    settings = {
        name: axis.ravel()
        for name, axis in zip(traced, np.meshgrid(*traced.values(), indexing="ij"), strict=True)
    }
    # Each solve's place in the results, by problem, static settings and traced setting.
    order = [list(coords).index(name) for name in ("problem", *static, *traced)]
    places = np.arange(math.prod(shape)).reshape(shape).transpose(order)
    places = places.reshape(len(members), -1, math.prod(map(len, traced.values())))

    pieces, done = [], 0
    for i, chosen in enumerate(itertools.product(*(values[name] for name in static))):
        fixed = dict(zip(static, chosen, strict=True))
        for alike in _by_layout(members):
            ensemble, where = [members[j] for j in alike], places[alike, i]
            for index, found in run_in_chunks(solve, ensemble, settings, fixed, mesh, memory_limit):
                pieces.append((where[index].ravel(), found))
                done += where[index].size
                if progress and jax.process_index() == 0:
                    _show(done, places.size)
    data, history = (_assemble([(at, found[k]) for at, found in pieces], shape) for k in (0, 1))
    data["result"] = result_names(data["result"])
    return Study(coords, data, history)


def _axis(name: str, given: Any) -> tuple[np.ndarray, list[Any]]:
    """The labels and the values."""
    if isinstance(given, str) or not hasattr(given, "__len__") or len(given) == 0:
        raise ValueError(f"`{name}` needs a list of at least one value; got {given!r}.")
    if isinstance(given, Mapping):
        return np.array(list(given)), list(given.values())
    if name == "problem":
        return np.arange(len(given)), list(given)
    values = given.tolist() if hasattr(given, "tolist") else list(given)
    plain = all(isinstance(value, int | float | np.number) for value in values)
    return np.array(values if plain else list(map(str, values))), values


def _is_real(values: list[Any]) -> bool:
    numbers = all(isinstance(value, int | float | np.number) for value in values)
    return numbers and np.array(values).dtype.kind == "f"


def _by_layout(members: list[Any]) -> Iterator[list[int]]:
    """The indices of each set of problems that can be stacked."""
    layouts = [tree.layout(member) for member in members]
    for i, layout in enumerate(layouts):
        if layouts.index(layout) == i:
            yield [j for j, other in enumerate(layouts) if other == layout]


def _assemble(
    pieces: list[tuple[np.ndarray, dict[str, np.ndarray]]], shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """Put the chunks in their places. What only some solvers report is NaN for the others."""
    whole = {}
    for name in dict.fromkeys(name for _, found in pieces for name in found):
        parts = [(at, found[name]) for at, found in pieces if name in found]
        steps = max(part.shape[2:] for _, part in parts)
        if steps or len(parts) < len(pieces):
            array = np.full((math.prod(shape), *steps), np.nan)
        else:
            array = np.empty(math.prod(shape), np.result_type(*(part for _, part in parts)))
        for at, part in parts:
            array[at, *map(slice, part.shape[2:])] = part.reshape(at.size, *part.shape[2:])
        whole[name] = array.reshape(shape + steps)
    return whole


def _show(done: int, total: int) -> None:
    bar = ("#" * (30 * done // total)).ljust(30, "-")
    print(f"\r[{bar}] {done}/{total}", end="\n" * (done == total), file=sys.stderr, flush=True)
