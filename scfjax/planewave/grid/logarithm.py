"""A vectorised float64 logarithm. XLA's CPU backend calls the C library once for each element."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of √½


@jax.custom_jvp
def log(x: Array) -> Array:
    """ln x to rounding, for finite, positive, normal x."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x = 2^e m with √½ ≤ m < √2, and ln m = 2 artanh((m - 1)/(m + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    # A product, which has the right slopes too where JAX drops the rule below, as in a loop.
    mantissa = x * lax.bitcast_convert_type((1023 - exponent) << 52, jnp.float64)
    # The [3/3] Padé form of artanh(s)/s at s = u/v. Ending on the one division also keeps the
    # compiler from repeating all this in every use, which it does to what it takes for cheap.
    u, v = mantissa - 1, mantissa + 1
    x, y = u * u, v * v
    top = u * (y * y * (15015 * y - 19250 * x) + x * x * (5943 * y - 256 * x))
    bottom = v * (y * y * (15015 * y - 24255 * x) + x * x * (11025 * y - 1225 * x))
    return (exponent.astype(jnp.int32) * math.log(2) * bottom + 2 * top) / bottom


log.defjvps(lambda tangent, _, x: tangent / x)
