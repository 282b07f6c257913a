"""The working precision. A solver computes in the type of its input."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import architecture
from ..checks import require_range
from ..scalars import Real, as_leaf

T = TypeVar("T")


def real_dtype(tree: Any) -> np.dtype:
    """The real floating type that JAX computes these leaves in."""
    return jnp.finfo(jnp.result_type(float, *jax.tree.leaves(tree))).dtype


def require_full_precision(name: str, tree: Any) -> None:
    if (dtype := real_dtype(tree)).itemsize < 4:
        raise TypeError(
            f"{name} is in {dtype}, and half precision has too few digits for a solver. Convert "
            "it to float32 or float64."
        )


def require_supported_precision(tree: Any) -> None:
    if (
        real_dtype(tree).itemsize > 4
        and not (hardware := architecture.current()).has_double_precision
    ):
        raise NotImplementedError(
            f"A {hardware.platform.upper()} cannot solve in float64, as this problem and the ASE "
            "and PySCF adapters do. Run it within `with jax.default_device('cpu'):`, or give "
            "float32 input to `ofdft.minimise`, `ksdft.solve`, `trust.minimise` or `fixed_point`."
        )


def epsilon(tree: Any) -> float:
    return float(jnp.finfo(real_dtype(tree)).eps)


def cast(tree: T, dtype: Any) -> T:
    """Bring the real array leaves to `dtype`, so float64 settings leave a float32 solve alone."""

    def convert(leaf: Any) -> Any:
        is_real = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.asarray(leaf, dtype) if is_real else leaf

    return jax.tree.map(convert, tree)


def default_tolerance(tol: Real | None, like: Any, double: float, single: float) -> Any:
    """`tol` as a leaf, or the default for the precision of `like`."""
    require_range("tol", tol, closed=True)
    return as_leaf((double if epsilon(like) < 1e-10 else single) if tol is None else tol)
