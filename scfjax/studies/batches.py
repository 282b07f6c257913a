"""Problems of one bucket times traced settings, in chunks of one shape."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from ..core import architecture
from ..core.checks import limit_for_each, num_bytes, require_memory
from ..core.devices import AXIS, to_host
from ..core.digest import digest
from ..core.ensembles import Batch
from ..core.loop import Bookmarks, Mark, Pace, in_stretches, solver_jit
from ..core.outcome import never_throw
from ..core.scalars import Count, Flag
from .outputs import Found, split_output, summarise

# An estimate of a solve's peak memory, over the size of its problem and its Solution.
WORKSPACE = 8
# Each stretch sets its solves up anew, which costs about as much as a step.
_LEAST_STEPS = 32
IN_TURNS_ABOVE = 2**20  # bytes; on a CPU, `vmap` gains nothing on a solve that overflows the cache


class _Split(NamedTuple):
    """A chunk's problems and settings, and which of the two axes is spread over the devices."""

    sizes: tuple[int, int]
    axis: int
    in_turns: bool

    @property
    def partition(self) -> PartitionSpec:
        return PartitionSpec(*(AXIS if i == self.axis else None for i in (0, 1)))


class _Chunk(NamedTuple):
    solve: Callable[..., Any]
    program: str  # a digest, since `solve` may read variables that have changed
    ensemble: Any
    settings: dict[str, Any]
    fixed: dict[str, Any]
    split: _Split
    mesh: Mesh | None
    steps: Any = None


@dataclasses.dataclass
class Group:
    """Solves that share one compiled program: like problems, times all the traced settings.

    Attributes:
        solve: The user's function.
        problems: Those that are padded to one layout.
        settings: The traced hyperparameters, as arrays of one length.
        fixed: The others.
    """

    solve: Callable[..., Any]
    problems: Batch
    settings: dict[str, np.ndarray]
    fixed: dict[str, Any]

    @functools.cached_property
    def trace(self) -> tuple[Any, Found, list[Mark], int]:
        """The program of one solve, the outlines of its results and marks, and its bytes."""
        first = {name: np.asarray(values[0]) for name, values in self.settings.items()}
        sizes = []

        def solve(problem: Any, **setting: Any) -> Any:
            output = self.solve(problem, **setting)
            sizes.append(num_bytes((problem, output)))
            return output

        inputs = self.problems[0], first, self.fixed, None, np.array(0, np.int32)
        program, arrays, rest = eqx.filter_make_jaxpr(functools.partial(_member, solve))(*inputs)
        return program, *eqx.combine(arrays, rest)[:2], WORKSPACE * sizes[0]


def run_in_chunks(
    group: Group, done: np.ndarray, mesh: Mesh | None, memory_limit: float | None
) -> Iterator[tuple[tuple[slice, ...], Found]]:
    """The ranges of problems and of settings in each chunk that is not `done`, and its results."""
    problems, (traced, _, marks, needed) = group.problems, group.trace
    program = digest(traced)
    devices = 1 if mesh is None else mesh.size
    limit = limit_for_each(memory_limit, devices)
    require_memory("One solve of this study", needed, limit, "Use smaller problems")
    counts = done.shape
    split = _plan((counts[0], counts[1]), needed, limit, devices)
    starts = (range(0, count, size) for count, size in zip(counts, split.sizes, strict=True))
    pace = Pace(_LEAST_STEPS)
    for corner in itertools.product(*starts):
        index = tuple(slice(i, i + size) for i, size in zip(corner, split.sizes, strict=True))
        if done[index].all():
            continue
        # The last chunk is filled up with copies, so that it has the same shape.
        rows, columns = (
            np.minimum(np.arange(part.start, part.stop), count - 1)
            for part, count in zip(index, counts, strict=True)
        )
        ensemble = problems.stack(rows.tolist())
        chosen = {name: values[columns] for name, values in group.settings.items()}
        chunk = _Chunk(group.solve, program, ensemble, chosen, group.fixed, split, mesh)
        found = _solve_chunk(chunk, marks, pace)
        real = tuple(slice(count - i) for count, i in zip(counts, corner, strict=True))
        yield index, jax.tree.map(lambda x, real=real: _flat(to_host(x)[real]), found)


def _solve_chunk(chunk: _Chunk, outline: list[Mark], pace: Pace) -> Found:
    def stretch(carry: Any, steps: Any) -> tuple[Any, Flag]:
        *carry, unfinished = _stretch(chunk._replace(steps=steps), carry[1])
        return carry, unfinished

    def blank(leaf: Any) -> Array:
        place = chunk.mesh and NamedSharding(chunk.mesh, chunk.split.partition)
        return jnp.zeros(chunk.split.sizes + leaf.shape, leaf.dtype, device=place)

    return in_stretches(stretch, (None, jax.tree.map(blank, outline)), pace)[0]


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, *array.shape[2:])


def solves_at_once(needed: float, limit: float) -> int:
    return max(min(int(limit // needed), architecture.current().ensemble_size(needed)), 1)


def even_chunk(count: int, most: int) -> int:
    """The size of the fewest equal chunks that hold `count`."""
    return math.ceil(count / math.ceil(count / most))


def _plan(counts: tuple[int, int], needed: int, limit: float, devices: int) -> _Split:
    hardware, axis = architecture.current(), int(counts[1] >= counts[0])
    room = solves_at_once(needed, limit)
    shares = [math.ceil(n / devices) if i == axis else n for i, n in enumerate(counts)]
    # Settings come first, because they share their problem's arrays.
    columns = even_chunk(shares[1], room)
    rows = even_chunk(shares[0], room // columns)
    sizes = (rows, columns * devices) if axis else (rows * devices, columns)
    return _Split(sizes, axis, hardware.is_cpu and needed > IN_TURNS_ABOVE)


def _member(
    solve: Callable[..., Any], problem: Any, setting: Any, fixed: Any, marks: Any, steps: Any
) -> tuple[Found, list[Mark], Flag]:
    """One stretch of one member: its results so far, where it stands, and whether it goes on."""
    with never_throw(True), Bookmarks(marks, steps).activate() as bookmarks:
        output = solve(problem, **setting, **fixed)
    return summarise(problem, *split_output(output)), bookmarks.new, bookmarks.unfinished


@functools.partial(solver_jit, donate="all-except-first")
def _stretch(chunk: _Chunk, marks: list[Mark]) -> tuple[Found, list[Mark], Flag]:
    solve, _, ensemble, settings, fixed, split, mesh, steps = chunk
    arrays, rest = eqx.partition(ensemble, eqx.is_array)
    sizes = list(split.sizes)
    sizes[split.axis] //= 1 if mesh is None else mesh.size

    def block(arrays: Any, settings: Any, marks: Any, steps: Count) -> Any:
        def one(arrays: Any, setting: Any, marks: Any) -> Any:
            return _member(solve, eqx.combine(arrays, rest), setting, fixed, marks, steps)

        def row(arrays: Any, marks: Any) -> Any:
            return _map_members(
                lambda x: one(arrays, *x), (settings, marks), sizes[1], split.in_turns
            )

        return _map_members(lambda x: row(*x), (arrays, marks), sizes[0], split.in_turns)

    if mesh is not None:
        # Each device runs its own loop, so none waits for another between steps.
        rows, columns = (PartitionSpec(name) for name in split.partition)
        given = rows, columns, split.partition, PartitionSpec()
        block = jax.shard_map(
            block, mesh=mesh, in_specs=given, out_specs=split.partition, check_vma=False
        )
    found, marks, unfinished = block(arrays, settings, marks, steps)
    return found, marks, unfinished.any()


def _map_members(function: Callable[[Any], Any], members: Any, size: int, in_turns: bool) -> Any:
    """A batch of one is not vmapped, which keeps its branches."""
    if size > 1 and not in_turns:
        return jax.vmap(function, axis_size=size)(members)
    return jax.lax.scan(lambda _, member: (None, function(member)), None, members, size)[1]
