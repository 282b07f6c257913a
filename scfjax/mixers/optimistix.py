"""Any mixer as an optimistix solver."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import PyTree

from ..core.algebra import real_dtype, tree
from ..core.scalars import Flag, Scalar
from .base import AbstractMixer, MixerState, cast_like
from .fixed_point import as_mixer


class _State(eqx.Module):
    mixer: MixerState
    converged: Flag
    finite: Flag
    ceiling: Scalar  # on the residual's norm, from the start; negative before that
    of_map: bool = eqx.field(static=True)


class Mixing(optx.AbstractRootFinder):
    """A mixer for `optx.fixed_point` and `optx.root_find`.

    Optimistix does not tell a solver which of the two calls it serves. So `Auto()` seeks the
    attracting point if the residual is written F(y) - y, as in `optx.fixed_point`, and otherwise
    any root.

    It stops when `norm(residual / (atol + rtol |y|))` is at most 1. The residual must also meet
    that bound for the starting y, or have fallen by √`rtol`. Optimistix's default
    derivative forms the dense Jacobian; for a large problem give its `ImplicitAdjoint` an
    iterative solver, or use `scfjax.fixed_point`.
    """

    mixer: AbstractMixer = eqx.field(converter=as_mixer)
    rtol: float = 1e-8
    atol: float = 1e-8
    norm: Callable[[PyTree], Scalar] = optx.max_norm

    def init(
        self, fn: Any, y: PyTree, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> _State:
        memory, unset = self.mixer.init(y), jnp.full((), -1, real_dtype(y))
        return _State(memory, jnp.array(False), jnp.array(True), unset, _is_map(fn, y, args))

    def step(
        self, fn: Any, y: PyTree, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[PyTree, _State, Any]:
        residual, aux = fn(y, args)
        residual = cast_like("The residual", residual, y)
        mixer = self.mixer.for_map() if state.of_map else self.mixer
        proposed, memory = mixer.step(y, residual, state.mixer, aux)
        # A y that runs away meets any relative tolerance in the end, though its residual stays.
        bounds = jax.tree.map(lambda x: self.atol + self.rtol * jnp.abs(x), y)
        size = self.norm(residual)
        first = jnp.maximum(self.norm(bounds), self.rtol**0.5 * size).astype(state.ceiling.dtype)
        ceiling = jnp.where(state.ceiling < 0, first, state.ceiling)
        converged = (self.norm(jax.tree.map(jnp.divide, residual, bounds)) <= 1) & (size <= ceiling)
        y = tree.where(converged, y, proposed)
        finite = jnp.isfinite(optx.max_norm(y))
        return y, _State(memory, converged, finite, ceiling, state.of_map), aux

    def terminate(
        self, fn: Any, y: PyTree, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[Flag, optx.RESULTS]:
        result = optx.RESULTS.where(state.finite, optx.RESULTS.successful, optx.RESULTS.nonfinite)
        return state.converged | ~state.finite, result

    def postprocess(
        self,
        fn: Any,
        y: PyTree,
        aux: Any,
        args: Any,
        options: Any,
        state: _State,
        tags: Any,
        result: optx.RESULTS,
    ) -> tuple[PyTree, Any, dict[str, Any]]:
        return y, aux, {}


def _is_map(residual: Any, y: PyTree, args: Any) -> bool:
    """Whether the last thing that the function does is to subtract y."""
    program = jax.make_jaxpr(lambda y: residual(y, args)[0])(y).jaxpr
    # Optimistix passes each output through an identity with a derivative rule.
    operations = [each for each in program.eqns if each.primitive.name != "custom_jvp_call"]
    last = operations[-len(program.invars) :]
    return [each.invars[1] for each in last if each.primitive.name == "sub"] == program.invars
