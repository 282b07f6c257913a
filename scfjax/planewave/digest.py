"""Tell apart what one function computes at different times.

jit knows a function by its identity, and keeps the values that its variables had when it was first
traced. With this digest among the static arguments, new values make a new program.
"""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.scalars import is_traced


def program_digest(function: Callable[..., Any], *args: Any) -> Hashable:
    """Of the operations and constants in `function(*args)` now, but not of `args`' arrays."""
    traced = eqx.filter_make_jaxpr(lambda *args: function(*args))(*args)[0]
    if is_traced(traced.consts):
        return object()  # A tracer has no value to compare, and outlives no transformation.
    digest = hashlib.sha256(str(traced.jaxpr).encode())
    for constant in traced.consts:
        is_key = jnp.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()
