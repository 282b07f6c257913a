"""The types of scalars, and fields for the numbers that `vmap` and `grad` can reach."""

import dataclasses
from typing import Any, NamedTuple, TypeAlias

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


class Range(NamedTuple):
    """The interval (low, high), or [low, high] if `closed`."""

    low: float = -np.inf
    high: float = np.inf
    closed: bool = False

    def require(self, name: str, value: Any) -> None:
        """Refuse a value outside it. None and tracers pass."""
        if value is None or is_traced(value):
            return
        (low, high, closed), x = self, np.asarray(value)
        if x.dtype.kind in "SU" or isinstance(value, dict):
            raise TypeError(f"`{name}` must be a number, got {value!r}.")
        inside = (x >= low) & (x <= high) if closed else (x > low) & (x < high)
        if not np.all(inside):
            interval = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
            raise ValueError(f"`{name}` must lie in {interval}, got {x}.")


def number(
    default: Any = dataclasses.MISSING,
    *,
    low: float = -np.inf,
    high: float = np.inf,
    closed: bool = False,
) -> Any:
    """A module's field for a number or an array that `vmap`, `grad` and `tune` can reach.

    A value outside (low, high), or [low, high] if `closed`, is refused, and `tune` stays inside.
    """
    allowed = Range(low, high, closed)

    def convert(value: Any) -> Any:
        leaf = as_leaf(value)
        if allowed != Range():
            allowed.require(field.name, leaf)
        return leaf

    field: Any = eqx.field(default=default, converter=convert, metadata={"range": allowed})
    return field


def bound() -> Any:
    """A module's field for what each solve supplies, such as its grid. It is not tuned or saved."""
    # With a converter, Equinox sets the default even where a subclass's `__init__` does not.
    return eqx.field(default=None, kw_only=True, converter=lambda x: x, metadata={"bound": True})


def bound_fields(node: Any) -> set[str]:
    fields = dataclasses.fields(node) if isinstance(node, eqx.Module) else ()
    return {field.name for field in fields if field.metadata.get("bound")}


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore[reportAttributeAccessIssue]
