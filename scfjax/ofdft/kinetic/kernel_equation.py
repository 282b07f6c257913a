"""Solve the linear differential equations that define density-dependent kernels.

In x = ln η they have constant coefficients and the source G(η). They are integrated from large
η downwards, the direction in which the homogeneous solutions die out. It is all JAX, so a
kernel can be differentiated with respect to its functional's parameters.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...planewave import splines
from ...planewave.lindhard import lindhard_remainder

_LOWEST, _HIGHEST, _STEP = -9.0, 7.0, 0.002  # η = 1, where G is not smooth, is a node
_NODES = round((_HIGHEST - _LOWEST) / _STEP) + 1
LOG_ETA = np.linspace(_LOWEST, _HIGHEST, _NODES)


def solve(
    matrix: Float[Array, "n n"], source: Float[Array, " n"], limit: Float[Array, " n"]
) -> Float[Array, "n nodes"]:
    """Tabulate the solution of du/dx = `matrix` u + `source` G(e^x) with u(∞) = `limit`."""
    x = np.linspace(_HIGHEST, _LOWEST, 2 * _NODES - 1)
    g = lindhard_remainder(jnp.asarray(np.exp(x), matrix.dtype))

    def slope(u: Array, g: Array) -> Array:
        return -_STEP * (jnp.sum(matrix * u, axis=1) + source * g)

    def runge_kutta(u: Array, g: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        k1 = slope(u, g[0])
        k2 = slope(u + k1 / 2, g[1])
        k3 = slope(u + k2 / 2, g[1])
        k4 = slope(u + k3, g[2])
        u = u + (k1 + 2 * k2 + 2 * k3 + k4) / 6
        return u, u

    path = jax.lax.scan(runge_kutta, limit, (g[:-1:2], g[1::2], g[2::2]))[1]
    return jnp.concatenate([limit[None], path])[::-1].T


def look_up(table: Float[Array, " nodes"], log_eta: Array) -> Array:
    """Interpolate a row of what `solve` returned."""
    return splines.interpolate(table, (log_eta - _LOWEST) / _STEP)


def log_of(q: Array) -> Array:
    """ln q, with q = 0 sent below the start of any table."""
    return jnp.log(jnp.maximum(q, 1e-12))
