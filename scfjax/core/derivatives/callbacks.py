"""Calls from traced code to NumPy code on the host."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .primitives import Operation

# XLA may run independent calls at once, and the libraries behind them keep state.
_ONE_AT_A_TIME = threading.RLock()


def call_host(
    function: Callable[..., Any],
    shapes: list[tuple[int, ...]],
    *arrays: Any,
    label: str,
) -> list[Array]:
    """`function(*arrays)` in float64, which returns a list of arrays. It has no derivative.

    Args:
        function: A pure function of NumPy arrays.
        shapes: Those of its results.
        *arrays: Its arguments.
        label: Says what `function` computes, so that a digest of the traced program can tell.
    """
    return _on_host(*arrays, function=function, shapes=tuple(shapes), label=label)


@Operation
def _on_host(*arrays: Array, function: Any, shapes: Any, label: str) -> list[Array]:
    def on_words(*words: Any) -> list[np.ndarray]:
        with _ONE_AT_A_TIME:
            results = function(*(np.ascontiguousarray(w).view(float)[..., 0] for w in words))
        return [np.asarray(x, float, order="C")[..., None].view(np.uint32) for x in results]

    # The call may run in a thread in which x64 is off, so each float64 travels as two words.
    words = [lax.bitcast_convert_type(x, jnp.uint32) for x in arrays]
    expected = [jax.ShapeDtypeStruct((*shape, 2), jnp.uint32) for shape in shapes]
    results = jax.pure_callback(on_words, expected, *words)
    return [lax.bitcast_convert_type(x, jnp.float64) for x in results]
