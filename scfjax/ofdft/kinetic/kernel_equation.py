"""Solve the linear differential equations that define density-dependent kernels.

In x = ln η they have constant coefficients and the source G(η). They are integrated from large
η downwards, the direction in which the homogeneous solutions die out. It is all JAX, so a
kernel can be differentiated with respect to its functional's parameters.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.algebra import matmul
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

    def runge_kutta(u: Array, g: Float[Array, " 3"]) -> Array:
        """The change of u in one step, given G at its start, middle and end."""
        k1 = slope(u, g[0])
        k2 = slope(u + k1 / 2, g[1])
        k3 = slope(u + k2 / 2, g[1])
        k4 = slope(u + k3, g[2])
        return (k1 + 2 * k2 + 2 * k3 + k4) / 6

    # That change is D u + b, with one matrix D for all steps.
    growth = jax.jacfwd(runge_kutta)(limit, jnp.zeros(3, g.dtype))
    pushes = jax.vmap(runge_kutta, (None, 1))(0 * limit, jnp.stack([g[:-1:2], g[1::2], g[2::2]]))
    return _recursive_doubling(growth, jnp.concatenate([limit[None], pushes]))[::-1].T


def _recursive_doubling(
    growth: Float[Array, "n n"], pushes: Float[Array, "nodes n"]
) -> Float[Array, "nodes n"]:
    """u_i = (1 + D) u_(i-1) + b_i in log₂ of the steps, each of which a GPU would launch alone.

    The powers of 1 + D are kept without their 1, which would round a small D away.
    """

    def double(carry: tuple[Array, Array], reach: Array) -> tuple[tuple[Array, Array], None]:
        u, growth = carry
        earlier = jnp.where(jnp.arange(len(u))[:, None] >= reach, jnp.roll(u, reach, 0), 0)
        u += earlier + matmul(earlier, growth.T)
        return (u, 2 * growth + matmul(growth, growth)), None

    reaches = jnp.array([2**n for n in range((len(pushes) - 1).bit_length())], jnp.int32)
    return jax.lax.scan(double, (pushes, growth), reaches)[0][0]


def look_up(table: Float[Array, " nodes"], log_eta: Array) -> Array:
    """Interpolate a row of what `solve` returned."""
    return splines.interpolate(table, (log_eta - _LOWEST) / _STEP)


def log_wavevector(q: Array) -> Array:
    """ln q, with q = 0 sent below the start of any table."""
    return jnp.log(jnp.maximum(q, 1e-12))
