"""The one solver loop."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..checks import require_device_memory, require_like
from ..control import checkpointed_loop
from ..derivatives import Unrolled
from ..outcome import RESULTS, Solution, Status, first_result
from ..scalars import Count, Flag
from ..storage import restore_state
from .batching import member_loop
from .options import Options
from .progress import show

Step: TypeAlias = Callable[[Any], Any]


class Run(eqx.Module):
    """A state, and the record of the steps that led to it."""

    state: Any
    num_steps: Count
    history: dict[str, Array]

    def goes_on(self, until: Count | int) -> Flag:
        return self.state.status.running & (self.num_steps < until)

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


def first_run(state: Any, options: Options, is_own: Callable[[Any], Flag] | None) -> Run:
    """No steps yet, from an `AbstractState`. A stored one in `options` takes its place."""
    state, max_steps = restore_state(options.stored, state, is_own), options.max_steps
    dtype = state.status.metrics["residual_norm"].dtype
    # Twice the history, since whoever reads it makes a copy.
    needed = 2 * max_steps * len(_history_row(state.status)) * dtype.itemsize
    require_device_memory(f"The history of {max_steps} steps", needed, "Lower `max_steps`")
    history = {name: jnp.full(max_steps, jnp.nan, dtype) for name in _history_row(state.status)}
    return Run(state, jnp.int32(0), history)


def iterate(step: Step, run: Run, until: Count | int, options: Options, *, branches: bool) -> Run:
    """Apply `step` until the state's status says that it has finished, or up to step `until`.

    Args:
        step: Maps a state to the next.
        run: The steps so far.
        until: At most `max_steps`.
        options: With `Unrolled`, derivatives pass through the steps. Otherwise the caller
            stops them on the way in, and attaches its own to the result.
        branches: Whether the step chooses between costly parts, all of which `vmap` would run.
    """

    def body(run: Run) -> Run:
        state = step(run.state)
        require_like("The state after a step", state, "the one before", run.state, types=True)
        return _record_step(run, state, options)

    if isinstance(options.adjoint, Unrolled):
        return checkpointed_loop(lambda run: run.goes_on(until), body, run, options.max_steps)
    return member_loop(lambda run: run.goes_on(until), body, run, branches=branches)


def iterate_on_host(
    step: Step, state: Any, options: Options, is_own: Callable[[Any], Flag] | None = None
) -> Run:
    """The same loop in Python, for a `step` that JAX cannot trace."""
    run = first_run(state, options, is_own)
    while run.goes_on(options.max_steps):
        run = _record_step(run, step(run.state), options)
    return run


def _record_step(run: Run, state: Any, options: Options) -> Run:
    if options.progress:
        number = jnp.where(run.state.status.running, run.num_steps + 1, 0)
        show(options.progress, number, state.status, options.max_steps)
    return Run(state, *_record(run.num_steps, run.history, state.status))


def _history_row(status: Status) -> dict[str, Array]:
    costs = status.counts.keys() & {"num_evals", "num_ffts"}
    return status.metrics | {name: status.counts[name] for name in costs}


@jax.jit
def _record(index: Count, history: dict[str, Array], status: Status) -> tuple[Count, Any]:
    row = _history_row(status)
    return index + 1, {
        name: lax.dynamic_update_index_in_dim(past, row[name].astype(past.dtype), index, 0)
        for name, past in history.items()
    }
