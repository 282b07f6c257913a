"""Problems of one shape times traced settings, in chunks of one shape."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from ..core.algebra import tree
from ..core.checks import limit_for_each, num_bytes, require_memory
from ..core.devices import AXIS, to_host
from ..core.loop import StopFlag, blank_flag, interruptible, lending, solver_jit
from ..core.outcome import Solution, never_throw, result_code

Found = tuple[dict[str, Any], dict[str, Any]]  # the scalars and the histories

# An estimate of a solve's peak memory, over the size of its problem and its Solution.
_WORKSPACE = 8
# A chunk gains nothing from being larger than a device can work on at once.
_USEFUL_BYTES = {"cpu": 2**27}
_MOST_MEMBERS = {"cpu": 64}
# With several devices `vmap` copies each member's state in each step (see `member_loop`). Once a
# few of them overflow a CPU's cache, the members of a chunk take turns in a compiled loop instead.
_IN_TURNS_ABOVE = {"cpu": 2**20}


class _Split(NamedTuple):
    """A chunk's problems and settings, and which of the two axes is spread over the devices."""

    sizes: tuple[int, int]
    axis: int
    in_turns: bool


class Group(NamedTuple):
    """Solves that share one compiled program: like problems, times all the traced settings.

    Attributes:
        solve: The user's function.
        problems: Pytrees of one layout.
        settings: The traced hyperparameters, as arrays of one length.
        fixed: The others.
    """

    solve: Callable[..., Solution]
    problems: list[Any]
    settings: dict[str, np.ndarray]
    fixed: dict[str, Any]

    def trace(self) -> tuple[Any, Solution]:
        """The program of one solve, and the outline of its `Solution`."""
        first = {name: np.asarray(values[0]) for name, values in self.settings.items()}
        inputs = self.solve, self.problems[0], first, self.fixed, blank_flag()
        program, arrays, rest = eqx.filter_make_jaxpr(_member)(*inputs)
        return program, eqx.combine(arrays, rest)


def run_in_chunks(
    group: Group, done: np.ndarray, mesh: Mesh | None, memory_limit: float | None
) -> Iterator[tuple[tuple[slice, ...], Found]]:
    """The ranges of problems and of settings in each chunk that is not `done`, and its results."""
    solve, problems, settings, fixed = group
    needed = _WORKSPACE * num_bytes((group.trace()[1], problems[0]))
    devices = 1 if mesh is None else mesh.size
    limit = limit_for_each(memory_limit, devices)
    require_memory("One solve of this study", needed, limit, "Use smaller problems")
    counts = done.shape
    split = _plan((counts[0], counts[1]), needed, limit, devices)
    starts = (range(0, count, size) for count, size in zip(counts, split.sizes, strict=True))
    for corner in itertools.product(*starts):
        index = tuple(slice(i, i + size) for i, size in zip(corner, split.sizes, strict=True))
        if done[index].all():
            continue
        # The last chunk is filled up with copies, so that it has the same shape.
        rows, columns = (
            np.minimum(np.arange(part.start, part.stop), count - 1)
            for part, count in zip(index, counts, strict=True)
        )
        ensemble = tree.stack([problems[i] for i in rows])
        chosen = {name: values[columns] for name, values in settings.items()}
        found = _chunk(solve, ensemble, chosen, fixed, split, mesh, mesh=mesh)
        real = tuple(slice(count - i) for count, i in zip(counts, corner, strict=True))
        yield index, jax.tree.map(lambda x, real=real: _flat(to_host(x)[real]), found)


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, *array.shape[2:])


def _plan(counts: tuple[int, int], needed: int, limit: float, devices: int) -> _Split:
    backend, axis = jax.default_backend(), int(counts[1] >= counts[0])
    room = int(min(limit, _USEFUL_BYTES.get(backend, limit)) // needed)
    room = max(min(room, _MOST_MEMBERS.get(backend, 4096)), 1)
    shares = [math.ceil(n / devices) if i == axis else n for i, n in enumerate(counts)]

    def even(count: int, most: int) -> int:
        return math.ceil(count / math.ceil(count / most))

    # Settings come first, because they share their problem's arrays.
    columns = even(shares[1], room)
    rows = even(shares[0], room // columns)
    sizes = (rows, columns * devices) if axis else (rows * devices, columns)
    return _Split(sizes, axis, needed > _IN_TURNS_ABOVE.get(backend, math.inf))


@eqx.filter_jit
def _member(
    solve: Callable[..., Any], problem: Any, setting: Any, fixed: Any, stop: StopFlag
) -> Solution:
    with never_throw(True), lending(stop):
        solution = solve(problem, **setting, **fixed)
    if not isinstance(solution, Solution):
        raise TypeError(f"`solve` must return a Solution, not {type(solution).__name__}.")
    return solution


def _summary(solution: Solution) -> Found:
    scalars = {
        name: value
        for name, value in (solution.stats | solution.properties).items()
        if eqx.is_array(value) and value.ndim == 0
    }
    code = result_code(solution.result)
    return {"converged": solution.converged, "result": code} | scalars, solution.history


@interruptible(solver_jit)
def _chunk(
    solve: Callable[..., Solution],
    ensemble: Any,
    settings: dict[str, Any],
    fixed: dict[str, Any],
    split: _Split,
    mesh: Mesh | None,
    stop: StopFlag,
) -> Found:
    arrays, rest = eqx.partition(ensemble, eqx.is_array)
    sizes = list(split.sizes)
    sizes[split.axis] //= 1 if mesh is None else mesh.size

    def block(arrays: Any, settings: Any, stop: StopFlag) -> Found:
        def one(arrays: Any, setting: Any) -> Found:
            return _summary(_member(solve, eqx.combine(arrays, rest), setting, fixed, stop))

        by_setting = _mapped(one, 1, sizes[1], split.in_turns)
        return _mapped(by_setting, 0, sizes[0], split.in_turns)(arrays, settings)

    if mesh is None:
        return block(arrays, settings, stop)
    # Each device runs its own loop, so none waits for another between steps.
    spread = [AXIS if i == split.axis else None for i in (0, 1)]
    inputs, outputs = tuple(map(PartitionSpec, (*spread, AXIS))), PartitionSpec(*spread)
    blocks = jax.shard_map(block, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)
    return blocks(arrays, settings, stop)


def _mapped(function: Callable[[Any, Any], Any], argument: int, size: int, in_turns: bool) -> Any:
    """Map over one of two arguments. A batch of one is not vmapped, which keeps its branches."""
    if size > 1 and not in_turns:
        return jax.vmap(function, (None, 0) if argument else (0, None), axis_size=size)

    def looped(first: Any, second: Any) -> Any:
        def turn(_: None, member: Any) -> tuple[None, Any]:
            return None, function(first, member) if argument else function(member, second)

        return jax.lax.scan(turn, None, second if argument else first, size)[1]

    return looped
