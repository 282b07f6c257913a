"""A mixer and a map, joined into a solver for the shared loop."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..core.algebra import cast, epsilon, real_dtype, tree
from ..core.derivatives import (
    AbstractAdjoint,
    Implicit,
    flat_where_nonfinite,
    implicit_root,
    known_value,
)
from ..core.krylov import gmres
from ..core.loop import Progress, Run, iterate
from ..core.outcome import RESULTS, AbstractState, Solution, Status, first_result
from ..core.types import Count, Real, Scalar
from .base import AbstractMixer, MixerState

Evaluate: TypeAlias = Callable[[PyTree, Any], tuple[PyTree, Any]]
"""Maps y and the previous auxiliary output, a warm start, to the residual and the new one."""

_LOST = 30  # evaluations in a row that are not finite, or hopelessly large
_QUIET = 30  # the least number of evaluations without progress that counts as a stall


class _Best(eqx.Module):
    y: PyTree
    aux: Any
    residual_norm: Scalar


class State(AbstractState):
    """The next input, the latest auxiliary output, the mixer's state, and the best iterate."""

    y: PyTree
    aux: Any
    mixer: MixerState
    best: _Best
    tol: Scalar
    ceiling: Scalar  # the size of y beyond which the first residual is lost in rounding
    lost: Count
    milestone: Scalar  # the residual norm when it last fell by a tenth
    quiet: Count  # evaluations since then


def _metrics(norm: Scalar, memory: MixerState, aux: Any) -> dict[str, Any]:
    """An auxiliary output with a dictionary `metrics` has those recorded too."""
    return {"residual_norm": norm} | memory.metrics | getattr(aux, "metrics", {})


def initial_state(mixer: AbstractMixer, y0: PyTree, aux0: Any, tol: Real, of_map: bool) -> State:
    memory, dtype, zero = mixer.init(y0), real_dtype(y0), jnp.int32(0)
    infinity = jnp.full((), jnp.inf, dtype)
    status = Status(RESULTS.running, _metrics(infinity, memory, aux0), {"num_evals": zero})
    best = _Best(y0, aux0, infinity)
    return State(
        status,
        y0,
        aux0,
        memory,
        best,
        jnp.asarray(tol, dtype),
        -infinity if of_map else infinity,
        zero,
        infinity,
        zero,
    )


def next_state(mixer: AbstractMixer, state: State, residual: PyTree, aux: Any) -> State:
    """The state after the evaluation at `state.y`. It keeps `aux` if it started with one."""
    kept = None if state.aux is None else aux
    norm = tree.norm(residual)
    finite = jnp.isfinite(norm)
    # Far enough out, y + 1 rounds to y, and a map with no fixed point would seem to have one.
    first = state.ceiling < 0
    ceiling = jnp.where(first, norm / epsilon(norm) / 8 + 2 * tree.norm(state.y), state.ceiling)
    escaped = tree.norm(state.y) > ceiling
    best = tree.where(
        (norm < state.best.residual_norm) & ~escaped, _Best(state.y, kept, norm), state.best
    )
    y, memory = mixer.step(state.y, residual, state.mixer, aux)
    lost = jnp.where(norm <= best.residual_norm / epsilon(norm), 0, state.lost + 1)
    gone = (lost >= _LOST) | ~jnp.isfinite(tree.total(jax.tree.map(jnp.sum, y)))
    runaway = state.status.metrics["residual_norm"] > best.residual_norm / epsilon(norm)
    progressed = norm < 0.9 * state.milestone
    result = first_result(
        (escaped, RESULTS.diverged),
        (norm <= state.tol, RESULTS.converged),
        (~jnp.isfinite(best.residual_norm) | (gone & ~finite & ~runaway), RESULTS.nonfinite),
        (gone, RESULTS.diverged),
    )
    counts = {"num_evals": state.status.counts["num_evals"] + 1}
    return State(
        Status(result, _metrics(norm, memory, kept), counts),
        y,
        tree.where(finite, kept, state.aux),
        memory,
        best,
        state.tol,
        ceiling,
        lost,
        jnp.where(progressed, norm, state.milestone),
        jnp.where(progressed, 0, state.quiet + 1),
    )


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
    return tree.replace(ended.solution(y, limited, aux=aux, residual_norm=norm), state=state)


def solve(
    evaluate: Evaluate,
    mixer: AbstractMixer,
    y0: PyTree,
    aux0: Any,
    tol: Real,
    max_steps: int,
    adjoint: AbstractAdjoint,
    progress: Progress,
    stored: Any,
    of_map: bool,
) -> Solution:
    """The traced solve. Derivatives reach the array leaves of `evaluate`, which is a pytree."""
    seen, mixer, y0, aux0, tol = adjoint.guard((evaluate, mixer, y0, aux0, tol))

    def step(state: State) -> State:
        if isinstance(adjoint, Implicit):
            return next_state(mixer, state, *seen(state.y, state.aux))
        evaluated = flat_where_nonfinite(seen, state.y, state.aux)
        return flat_where_nonfinite(_input_and_state, mixer, state, *evaluated)[1]

    run = iterate(
        step,
        initial_state(mixer, y0, aux0, tol, of_map),
        max_steps=max_steps,
        adjoint=adjoint,
        progress=progress,
        stored=stored,
    )
    y, aux = run.state.best.y, run.state.best.aux
    if isinstance(adjoint, Implicit):
        params = evaluate, aux, adjoint.guard(cast(adjoint, real_dtype(y)))
        y = implicit_root(lambda y, p: p[0](y, p[1])[0], y, params, _linear_solver, symmetric=False)
        aux = known_value(aux, lambda y, p: p[0](y, p[1])[1], y, params, stationary=False)
    return _solution(run, y, aux)


def _input_and_state(*arguments: Any) -> tuple[PyTree, State]:
    state = next_state(*arguments)
    return state.y, state


def _linear_solver(y: PyTree, params: Any) -> Any:
    adjoint = params[2]
    return lambda matvec, rhs: gmres(matvec, rhs, adjoint.tolerance(y), adjoint.max_steps)


def _numeric(leaf: Any) -> Any:
    return jnp.asarray(leaf) if eqx.is_inexact_array_like(leaf) else None


def solve_on_host(
    evaluate: Evaluate,
    mixer: AbstractMixer,
    y0: PyTree,
    tol: Real,
    max_steps: int,
    progress: Progress,
    stored: Any,
    of_map: bool,
) -> Solution:
    """The same solve as a Python loop. The auxiliary output may be any object."""
    best = {"aux": None}

    def step(state: State) -> State:
        residual, aux = evaluate(state.y, None)
        after = _compiled_step(mixer, state, residual, jax.tree.map(_numeric, aux))
        if after.best.residual_norm < state.best.residual_norm:
            best["aux"] = aux
        return after

    state = initial_state(mixer, y0, None, tol, of_map)
    run = iterate(step, state, max_steps=max_steps, progress=progress, on_host=True, stored=stored)
    return _solution(run, run.state.best.y, best["aux"])


_compiled_step = eqx.filter_jit(next_state)
