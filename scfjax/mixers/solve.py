"""Run a mixer's iteration in the shared loop, compiled or in Python."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import PyTree

from ..core import outcome
from ..core.algebra import epsilon, tree
from ..core.derivatives import refuse_short_path
from ..core.loop import Loop, Options, Run, iterate_on_host
from ..core.outcome import RESULTS, result_code
from .base import AbstractMixer
from .iteration import (
    Evaluate,
    Iteration,
    State,
    initial_state,
    is_undefined_start,
    next_state,
    origin_of,
    restart_at,
    started_at,
)

_QUIET = 30  # the least number of evaluations without progress that counts as a stall


class Solution(outcome.Solution):
    """A `scfjax.Solution` of `fixed_point` or `root_find`.

    Attributes:
        aux: With `has_aux`, the function's second output at `value`.
    """

    if TYPE_CHECKING:
        aux: Any


def mixing_loop(
    iteration: Iteration, options: Options, complete: Callable[[Solution], outcome.Solution]
) -> Loop:
    """`complete` adds what the caller knows, such as implicit derivatives, to the solution."""
    seen = options.adjoint.guard(iteration)

    def conclude(run: Run) -> outcome.Solution:
        solution = _solution(run, run.state.best.y, run.state.best.aux)
        if not options.implicit:
            y, aux = refuse_short_path((solution.value, solution.aux), solution, seen.tol, seen)
            solution = Solution.of(solution, value=y, aux=aux)
        return complete(solution)

    return Loop(
        start=lambda: _with_history(seen.mixer, seen.start(), options),
        step=Partial(Iteration.step if options.implicit else Iteration.differentiable_step, seen),
        conclude=conclude,
        is_own=Partial(started_at, seen.origin),
        branches=False,
    )


def _with_history(mixer: AbstractMixer, start: State, options: Options) -> State:
    """That of the `warm_start`, if there is one and it has converged."""
    if options.warm is None:
        return start
    earlier = mixer.warm_start(start.y, options.warm.get("mixer"))
    has_converged = options.warm["status"]["result"]["_value"] == result_code(RESULTS.converged)
    return tree.replace(start, mixer=tree.branch(has_converged, earlier, start.mixer))


def solve_on_host(
    evaluate: Evaluate,
    mixer: AbstractMixer,
    y0: PyTree,
    fallback: PyTree,
    options: Options,
    *,
    of_map: bool,
) -> Solution:
    """The same solve as a Python loop. The auxiliary output may be any object."""
    best = {"aux": None}

    def step(state: State) -> State:
        residual, aux = evaluate(state.y, None)
        after = _compiled_step(mixer, state, residual, jax.tree.map(_numeric, aux))
        if fallback is not None and is_undefined_start(after):
            return restart_at(fallback, mixer, after, None, of_map)
        if after.best.residual_norm != state.best.residual_norm:
            best["aux"] = aux
        return after

    start = initial_state(mixer, y0, None, options.tol, of_map, origin_of(y0))
    start = _with_history(mixer, start, options)
    run = iterate_on_host(step, start, options, Partial(started_at, start.origin))
    return _solution(run, run.state.best.y, best["aux"])


_compiled_step = eqx.filter_jit(next_state)


def _numeric(leaf: Any) -> Any:
    return jnp.asarray(leaf) if eqx.is_inexact_array_like(leaf) else None


def _solution(run: Run, y: PyTree, aux: Any) -> Solution:
    """A run that used its steps, and made no progress in their later half, has stalled."""
    state, norm = run.state, run.state.best.residual_norm
    steps = state.status.counts["num_evals"]
    stalled = state.status.running & (state.quiet >= jnp.maximum(steps // 2, _QUIET))
    result = RESULTS.where(stalled, RESULTS.stalled, state.status.result)
    start = jnp.nan_to_num(run.history["residual_norm"][0])
    # An ill-conditioned residual carries far more rounding error than ε|y|.
    rounding = epsilon(norm) * jnp.maximum(tree.norm(state.best.y), start)
    limited = (norm < 1e4 * rounding) & (stalled | (state.tol < rounding)) & (norm < 0.01 * start)
    ended = eqx.tree_at(lambda r: r.state.status.result, run, result)
    return Solution.of(ended.solution(y, limited, aux=aux, residual_norm=norm), state=state)
