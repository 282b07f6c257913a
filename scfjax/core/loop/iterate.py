"""The one solver loop."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..checks import require_count, require_instance
from ..control import checkpointed_loop
from ..derivatives import AbstractAdjoint, Unrolled
from ..outcome import RESULTS, Solution, Status, first_result
from ..storage import resumed
from ..types import Count, Flag
from .progress import Progress, show


class Run(eqx.Module):
    """A state, and the record of the steps that led to it."""

    state: Any
    num_steps: Count
    history: dict[str, Array]

    def solution(self, value: PyTree, beyond_precision: Any, **properties: Any) -> Solution:
        """Wrap up. `beyond_precision` says whether rounding explains a failure to converge."""
        status: Status = self.state.status
        ran_out = status.running | (status.result == RESULTS.stalled)
        result = first_result(
            (ran_out & beyond_precision, RESULTS.precision_limit),
            (status.running, RESULTS.max_steps_reached),
            otherwise=status.result,
        )
        # Only FFT counts can be fractional: a coarse transform counts by its size.
        counts = {name: jnp.ceil(n).astype(jnp.int32) for name, n in status.counts.items()}
        stats = {"num_steps": self.num_steps, **counts}
        return Solution(value, result, self.history, stats, self.state, properties)


def check_options(max_steps: int, adjoint: AbstractAdjoint) -> None:
    require_count("max_steps", max_steps)
    require_instance("adjoint", adjoint, AbstractAdjoint, "scfjax.Implicit()")


def iterate(
    step: Callable[[Any], Any],
    state: Any,
    *,
    max_steps: int,
    adjoint: AbstractAdjoint | None = None,
    progress: Progress = False,
    on_host: bool = False,
    stored: Any = None,
) -> Run:
    """Apply `step` until the state's status says that it has finished, or `max_steps` times.

    Args:
        step: Maps a state to the next.
        state: An `AbstractState`.
        max_steps: The step limit, and the length of the history.
        adjoint: With `Unrolled`, derivatives pass through the steps. Otherwise the caller
            stops them on the way in, and attaches its own to the result.
        progress: True to print each step, or a function that takes each step's numbers.
        on_host: Loop in Python, for a `step` that JAX cannot trace.
        stored: What `unfinished_state` gave, to go on from in place of `state`.
    """
    state = resumed(stored, state)
    dtype = state.status.metrics["residual_norm"].dtype
    history = {name: jnp.full(max_steps, jnp.nan, dtype) for name in _recorded(state.status)}
    run = Run(state, jnp.int32(0), history)

    def keep_going(run: Run) -> Flag:
        return run.state.status.running & (run.num_steps < max_steps)

    def body(run: Run) -> Run:
        state = step(run.state)
        number = jnp.where(run.state.status.running, run.num_steps + 1, 0) if progress else None
        if number is not None:
            show(progress, number, state.status, max_steps)
        return Run(state, *_record(run.num_steps, run.history, state.status))

    if on_host:
        while keep_going(run):
            run = body(run)
        return run
    if isinstance(adjoint, Unrolled):
        return checkpointed_loop(keep_going, body, run, max_steps)
    return lax.while_loop(keep_going, body, run)


def _recorded(status: Status) -> dict[str, Array]:
    costs = status.counts.keys() & {"num_evals", "num_ffts"}
    return status.metrics | {name: status.counts[name] for name in costs}


@jax.jit
def _record(index: Count, history: dict[str, Array], status: Status) -> tuple[Count, Any]:
    row = _recorded(status)
    return index + 1, {
        name: lax.dynamic_update_index_in_dim(past, row[name].astype(past.dtype), index, 0)
        for name, past in history.items()
    }
