"""One function of a solver and a problem, run over many problems with a program for each bucket."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax

from ...core import architecture
from ...core.checks import limit_for_each, require_memory
from ...core.ensembles import Batch, sort_into_buckets
from ...core.loop import solver_jit
from ..batches import IN_TURNS_ABOVE, even_chunk, solves_at_once

_FEW = 16  # members, for which `vmap` costs a CPU more to compile than it saves


class Ensemble:
    """Maps `function(shared, problem)` over problems.

    Args:
        problems: Of any kinds and sizes.
        function: What to compile.
        needs: The bytes that it takes for a problem.
        most: The largest number of problems that one call will ask for.
        memory_limit: The bytes that a chunk may take, or None for all of the device's.
    """

    def __init__(
        self,
        problems: Sequence[Any],
        function: Callable[[Any, Any], Any],
        needs: Callable[[Any], float],
        most: int,
        memory_limit: float | None,
    ) -> None:
        self._buckets = []
        for indices in sort_into_buckets(problems):
            batch = Batch([problems[i] for i in indices])
            size = _chunk_size(min(len(batch), most), needs(batch[0]), memory_limit)
            self._buckets.append((indices, batch, size))
        # Programs of its own, since the user's `solve` may read variables that have changed.
        self._one = solver_jit(functools.partial(function))
        self._many = solver_jit(eqx.filter_vmap(function, in_axes=(None, eqx.if_array(0))))

    def map(self, shared: Any, chosen: Iterable[int]) -> list[Any]:
        """The results for the problems with these indices, in rising order, on the host."""
        chosen, found = set(chosen), {}
        for indices, batch, size in self._buckets:
            rows = [row for row, index in enumerate(indices) if index in chosen]
            for start in range(0, len(rows), size):
                chunk = rows[start : start + size]
                results = self._run(shared, batch, chunk, size)
                found |= zip((indices[row] for row in chunk), results, strict=True)
        return [found[index] for index in sorted(found)]

    def _run(self, shared: Any, batch: Batch, rows: list[int], size: int) -> list[Any]:
        if size == 1:  # Without `vmap`, a solve keeps its branches.
            return [jax.device_get(self._one(shared, batch[rows[0]]))]
        filled = rows + rows[-1:] * (size - len(rows))
        results = jax.device_get(self._many(shared, batch.stack(filled)))
        return [jax.tree.map(lambda x, i=i: x[i], results) for i in range(len(rows))]


def _chunk_size(count: int, needed: float, memory_limit: float | None) -> int:
    hardware, limit = architecture.current(), limit_for_each(memory_limit)
    require_memory("One solve of this tuning", needed, limit, "Use smaller problems")
    if hardware.is_cpu and (count <= _FEW or needed > IN_TURNS_ABOVE):
        return 1
    return even_chunk(count, solves_at_once(needed, limit))
