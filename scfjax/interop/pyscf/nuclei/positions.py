"""Positions of the nuclei, which may be traced."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ....core.algebra import real_dtype
from ....core.scalars import is_traced
from ....trust.solve import NEEDS_FLOAT64


def checked_positions(mol: Any, positions: Any) -> Float[Array, "atoms 3"]:
    if real_dtype(0.0) != "float64":
        raise ValueError(NEEDS_FLOAT64)
    xp = jnp if is_traced(positions) else np
    positions = xp.asarray(positions, float)
    if positions.shape != (mol.natm, 3):
        raise ValueError(
            f"`positions` has shape {positions.shape}; it must be {(mol.natm, 3)}. For several "
            "geometries use `jax.vmap`."
        )
    if not is_traced(positions) and not np.isfinite(positions).all():
        raise ValueError("`positions` holds NaN or infinity.")
    charged = mol.atom_charges() > 0
    near = xp.sum((positions[:, None] - positions) ** 2, -1) < 1e-8
    clash = xp.any(near & np.triu(np.outer(charged, charged), 1))
    if not is_traced(positions) and clash:
        raise ValueError("`positions` has two nuclei in one place.")
    return jnp.where(clash, jnp.nan, positions)  # which fails one member of a batch, and not all
