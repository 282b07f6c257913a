"""A mixer and a map, joined into a solver for the shared loop."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..core.algebra import Closure, cast, epsilon, real_dtype, tree
from ..core.derivatives import (
    flat_where_nonfinite,
)
from ..core.outcome import RESULTS, AbstractState, Status, first_result
from ..core.scalars import Count, Flag, Real, Scalar
from .base import AbstractMixer, AbstractPreconditioner, MixerState, apply_preconditioner
from .space import Space

Evaluate: TypeAlias = Callable[[PyTree, Any], tuple[PyTree, Any]]
"""Maps y and the previous auxiliary output, a warm start, to the residual and the new one."""

Judge: TypeAlias = Callable[[PyTree, Any, Count], RESULTS]
"""A map's own reason to stop, or `running`, from the residual, the auxiliary output and a count."""

Origin: TypeAlias = Float[Array, "3"]
"""Three sums over a start, by which a stored state tells whether it set out from there."""

_LOST = 30  # evaluations in a row that are not finite, or hopelessly large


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
    origin: Origin  # NaN where a checkpoint does not tell

    @property
    def remark(self) -> str:
        """What the mixer adds to `Solution.message`."""
        return getattr(self.mixer.memory, "remark", "")


def _metrics(norm: Scalar, memory: MixerState, aux: Any) -> dict[str, Any]:
    """An auxiliary output with a dictionary `metrics` has those recorded too."""
    return {"residual_norm": norm} | memory.metrics | getattr(aux, "metrics", {})


@jax.jit
def origin_of(start: PyTree) -> Origin:
    """Σ|y|, Σy, and Σy weighted by place."""

    def sums(place: int, leaf: Array) -> Origin:
        y = leaf.real + leaf.imag
        # By axis, so that a sharded y needs no whole array on any device.
        ramp = place + sum(
            jax.lax.broadcasted_iota(y.dtype, y.shape, i) / (n * (i + 1))
            for i, n in enumerate(y.shape)
        )
        return jnp.stack([abs(y).sum(), y.sum(), jnp.sum(ramp * y)])

    leaves = jax.tree.leaves(tree.stop_gradient(start))
    return tree.total([sums(i, jnp.asarray(leaf)) for i, leaf in enumerate(leaves)])


def started_at(origin: Origin, state: State) -> Flag:
    """The start chooses among fixed points, and sets what a map conserves.

    The state's own answer so far counts as its start too.
    """
    known = jnp.stack([state.origin, origin_of(state.best.y)])
    differs = abs(known - origin) > epsilon(origin) ** 0.5 * origin[0]
    return ~differs.any(1).all()


def initial_state(
    mixer: AbstractMixer, y0: PyTree, aux0: Any, tol: Real, of_map: bool, origin: Origin
) -> State:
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
        origin.astype(dtype),
    )


def next_state(
    mixer: AbstractMixer, state: State, residual: PyTree, aux: Any, judge: Judge | None = None
) -> State:
    """The state after the evaluation at `state.y`. It keeps `aux` if it started with one."""
    kept = None if state.aux is None else aux
    norm = tree.norm(residual)
    finite = jnp.isfinite(norm)
    # Far enough out, y + 1 rounds to y, and a map with no fixed point would seem to have one.
    first = state.ceiling < 0
    ceiling = jnp.where(first, norm / epsilon(norm) / 8 + 2 * tree.norm(state.y), state.ceiling)
    escaped = tree.norm(state.y) > ceiling
    counts = {"num_evals": state.status.counts["num_evals"] + 1}
    verdict = RESULTS.running if judge is None else judge(residual, aux, counts["num_evals"])
    # A resumed solve may hold a best point of another map.
    better = (norm < state.best.residual_norm) | (norm <= state.tol) | (verdict != RESULTS.running)
    best = tree.where(better & ~escaped, _Best(state.y, kept, norm), state.best)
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
        otherwise=verdict,
    )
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
        state.origin,
    )


def is_undefined_start(state: State) -> Flag:
    return (state.status.counts["num_evals"] == 1) & (state.status.result == RESULTS.nonfinite)


def restart_at(y: PyTree, mixer: AbstractMixer, state: State, aux0: Any, of_map: bool) -> State:
    """A new start, which goes on counting."""
    fresh = initial_state(mixer, y, aux0, state.tol, of_map, state.origin)
    return tree.replace(fresh, status=tree.replace(fresh.status, counts=state.status.counts))


# So that all stages of a solve share one trace.
_apply_preconditioner = eqx.filter_jit(apply_preconditioner)


class Iteration(eqx.Module):
    """A map, a mixer and a start. All that they close over are leaves, which derivatives reach."""

    evaluate: Evaluate
    mixer: AbstractMixer
    precondition: Callable[[PyTree, Any], PyTree]
    weight: Callable[[PyTree], PyTree]
    y0: PyTree
    aux0: Any
    tol: Real
    judge: Judge | None
    origin: Origin
    fallback: PyTree  # the start to take if the map has no value at `y0`, or None
    of_map: bool = eqx.field(static=True)

    def __init__(
        self,
        evaluate: Evaluate,
        mixer: AbstractMixer,
        y0: PyTree,
        aux0: Any,
        tol: Real,
        of_map: bool,
        judge: Judge | None = None,
        origin: Origin | None = None,
        fallback: PyTree = None,
    ) -> None:
        """`evaluate` and `judge` must be pytrees that close over nothing."""
        self.evaluate, self.mixer, self.y0, self.aux0 = evaluate, mixer, y0, aux0
        self.tol, self.judge, self.of_map, self.fallback = tol, judge, of_map, fallback
        self.origin = origin_of(y0) if origin is None else origin
        typed = cast(mixer, real_dtype(y0))
        self.precondition = Closure(lambda v, aux: _apply_preconditioner(typed, v, aux), y0, aux0)
        self.weight = Closure(lambda v: Space(typed.weight).dual(v), y0)

    def start(self) -> State:
        return initial_state(self.mixer, self.y0, self.aux0, self.tol, self.of_map, self.origin)

    def step(self, state: State) -> State:
        return self._mix(state, *self.evaluate(state.y, state.aux))[1]

    def differentiable_step(self, state: State) -> State:
        evaluated = flat_where_nonfinite(self.evaluate, state.y, state.aux)
        return flat_where_nonfinite(Iteration._mix, self, state, *evaluated)[1]

    def _mix(self, state: State, residual: PyTree, aux: Any) -> tuple[PyTree, State]:
        """The next y, whose finiteness `flat_where_nonfinite` looks at, and the next state."""
        # Behind lambdas, the step cannot cast the traced functions' constants to another type.
        mixer = self.mixer
        if mixer.preconditioner is not None:
            mixer = tree.replace(mixer, preconditioner=_Function(lambda *x: self.precondition(*x)))
        if mixer.weight is not None:
            mixer = tree.replace(mixer, weight=lambda vector: self.weight(vector))
        state = next_state(mixer, state, residual, aux, self.judge)
        if self.fallback is not None:
            restart = functools.partial(restart_at, self.fallback, self.mixer)
            state = jax.lax.cond(
                is_undefined_start(state),
                lambda failed: restart(failed, self.aux0, self.of_map),
                lambda going: going,
                state,
            )
        return state.y, state


class _Function(AbstractPreconditioner):
    """Any function of the residual and the auxiliary output."""

    function: Callable[[PyTree, Any], PyTree]

    def __call__(self, residual: PyTree, aux: Any) -> PyTree:
        return self.function(residual, aux)
