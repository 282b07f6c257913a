"""The types of scalars, and fields for the numbers that `vmap` and `grad` can reach."""

from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
Real: TypeAlias = float | Float[Array, ""]


def as_leaf(value: Any) -> Any:
    """Make a number an array leaf, so that a new value does not recompile.

    NumPy holds it, because JAX would round it to float32 for good if x64 is still off.
    """
    if value is None or isinstance(value, jax.Array):
        return value
    try:
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"Expected a real number or an array, got {value!r}.") from None


def number(default: float | None) -> Any:
    """A module field for a number that `vmap` and `grad` can reach."""
    return eqx.field(default=default, converter=as_leaf)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore[reportAttributeAccessIssue]
