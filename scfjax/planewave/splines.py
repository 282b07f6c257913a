"""Interpolation on evenly spaced nodes."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def cubic_weights(t: Array) -> tuple[Array, Array, Array, Array]:
    """The four cubic B-splines that are non-zero a fraction `t` past a node."""
    s = 1 - t
    return s**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t**3 / 6


def cubic_basis(x: Array) -> Array:
    """The cubic B-spline centred on zero."""
    square = x * x
    distance = jnp.abs(x)
    inner = 2 / 3 - square + square * distance / 2
    return jnp.where(distance < 1, inner, jnp.maximum(2 - distance, 0) ** 3 / 6)


def coefficients(values: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """B-spline coefficients of the natural spline through a few `values` along the first axis."""
    n = values.shape[0]
    collocation = (4 * np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1)) / 6
    collocation[[0, -1]] = np.eye(n)[[0, -1]]
    inverse = jnp.asarray(np.linalg.inv(collocation), values.dtype)
    return jnp.tensordot(inverse, values, 1, precision="highest")


def interpolate(values: Float[Array, " n"], position: Array) -> Array:
    """A twice differentiable spline for a fine table, at fractional indices.

    It is accurate to fourth order. The table is mirrored about index 0, and constant past its end.
    """
    last = values.shape[0] - 1
    position = jnp.clip(position, 0, last)
    node = jnp.floor(position)
    index = node.astype(jnp.int32)
    nearby = [
        values.at[jnp.minimum(jnp.abs(index + k), last)].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        for k in range(-2, 4)
    ]
    a, b, c, d = (
        weight * (8 * nearby[k + 1] - nearby[k] - nearby[k + 2])
        for k, weight in enumerate(cubic_weights(position - node))
    )
    return (a + b + c + d) / 6
