"""Any mixer as an optimistix solver."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import PyTree

from ..core.algebra import tree
from ..core.scalars import Flag, Scalar
from .base import AbstractMixer, MixerState, cast_like
from .fixed_point import as_mixer


class _State(eqx.Module):
    mixer: MixerState
    converged: Flag
    finite: Flag


class Mixing(optx.AbstractRootFinder):
    """A mixer for `optx.fixed_point` and `optx.root_find`.

    `Auto()` seeks the attracting point here, as in `scfjax.fixed_point`. Optimistix does not tell
    a solver which of the two calls it serves, so for any root take `Auto(attracting=False)`.

    It stops when `norm(residual / (atol + rtol |y|))` is at most 1. Optimistix's default
    derivative forms the dense Jacobian; for a large problem give its `ImplicitAdjoint` an
    iterative solver, or use `scfjax.fixed_point`.
    """

    mixer: AbstractMixer = eqx.field(converter=lambda mixer: as_mixer(mixer).for_map())
    rtol: float = 1e-8
    atol: float = 1e-8
    norm: Callable[[PyTree], Scalar] = optx.max_norm

    def init(
        self, fn: Any, y: PyTree, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> _State:
        return _State(self.mixer.init(y), jnp.array(False), jnp.array(True))

    def step(
        self, fn: Any, y: PyTree, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[PyTree, _State, Any]:
        residual, aux = fn(y, args)
        residual = cast_like("The residual", residual, y)
        scaled = jax.tree.map(lambda r, x: r / (self.atol + self.rtol * jnp.abs(x)), residual, y)
        converged = self.norm(scaled) <= 1
        proposed, memory = self.mixer.step(y, residual, state.mixer, aux)
        y = tree.where(converged, y, proposed)
        return y, _State(memory, converged, jnp.isfinite(optx.max_norm(y))), aux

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
