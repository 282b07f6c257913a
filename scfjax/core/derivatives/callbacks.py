"""Calls from traced code to NumPy code on the host."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback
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
        # Copies, because XLA uses its buffers again and `function` may keep its arguments.
        given = [np.asarray(w).copy().view(float)[..., 0] for w in words]
        with _ONE_AT_A_TIME:
            results = function(*given)
        return [np.asarray(x, float, order="C")[..., None].view(np.uint32) for x in results]

    # The call may run in a thread in which x64 is off, so each float64 travels as two words.
    words = [lax.bitcast_convert_type(x, jnp.uint32) for x in arrays]
    expected = [jax.ShapeDtypeStruct((*shape, 2), jnp.uint32) for shape in shapes]
    results = lax.platform_dependent(
        *words,
        cpu=functools.partial(_call_in_place, on_words, expected),
        default=functools.partial(jax.pure_callback, on_words, expected),
    )
    return [lax.bitcast_convert_type(x, jnp.float64) for x in results]


def _call_in_place(
    function: Callable[..., list[np.ndarray]], expected: list[jax.ShapeDtypeStruct], *arrays: Array
) -> list[Array]:
    """`jax.pure_callback`, but on XLA's own buffers.

    That one holds a thread of XLA while another copies its large arguments. In a process with one
    core there is no other, and it waits for ever.
    """

    def fill(_: Any, buffers: list[Any], *given: Any) -> None:
        for buffer, result in zip(buffers, function(*given), strict=True):
            target = np.asarray(buffer)
            if result.shape != target.shape:
                raise ValueError(
                    f"The host returned shape {result.shape[:-1]} in place of {target.shape[:-1]}."
                )
            target[...] = result

    return buffer_callback(fill, expected)(*arrays)
