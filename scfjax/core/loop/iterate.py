"""The one solver loop."""

from collections.abc import Callable
from typing import Any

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
from ..storage import resumed
from .batching import member_loop
from .interrupt import StopFlag, is_raised
from .options import Options
from .progress import show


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


def iterate(
    step: Callable[[Any], Any],
    state: Any,
    options: Options,
    stop: StopFlag = None,
    *,
    on_host: bool = False,
    branches: bool = True,
) -> Run:
    """Apply `step` until the state's status says that it has finished, or `max_steps` times.

    Args:
        step: Maps a state to the next.
        state: An `AbstractState`. A stored one in `options` takes its place.
        options: With `Unrolled`, derivatives pass through the steps. Otherwise the caller
            stops them on the way in, and attaches its own to the result.
        stop: The flag that Ctrl-C raises.
        on_host: Loop in Python, for a `step` that JAX cannot trace.
        branches: Whether the step chooses between costly parts, all of which `vmap` would run.
    """
    state, max_steps, progress = resumed(options.stored, state), options.max_steps, options.progress
    dtype = state.status.metrics["residual_norm"].dtype
    # Twice the history, since whoever reads it makes a copy.
    needed = 2 * max_steps * len(_recorded(state.status)) * dtype.itemsize
    require_device_memory(f"The history of {max_steps} steps", needed, "Lower `max_steps`")
    history = {name: jnp.full(max_steps, jnp.nan, dtype) for name in _recorded(state.status)}
    run = Run(state, jnp.int32(0), history)

    def keep_going(run: Run) -> Flag:
        return run.state.status.running & (run.num_steps < max_steps)

    def body(run: Run) -> Run:
        state = step(run.state)
        if not on_host:
            require_like("The state after a step", state, "the one before", run.state, types=True)
        number = jnp.where(run.state.status.running, run.num_steps + 1, 0) if progress else None
        if number is not None:
            show(progress, number, state.status, max_steps)
        return Run(state, *_record(run.num_steps, run.history, state.status))

    if on_host:
        while keep_going(run):
            run = body(run)
        return run

    def undisturbed(run: Run) -> Flag:
        return keep_going(run) & ~is_raised(stop, run.num_steps)

    if isinstance(options.adjoint, Unrolled):
        return checkpointed_loop(undisturbed, body, run, max_steps)
    return member_loop(undisturbed, body, run, branches=branches)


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
