"""Several devices, in one process or in many."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "scfjax"


def line_of(devices: Sequence[Any] | None) -> Mesh | None:
    """The devices as a mesh with the one axis `AXIS`, or None if there is nothing to split."""
    if devices is None:
        return None
    if np.ndim(devices) != 1 or not devices or not all(isinstance(d, jax.Device) for d in devices):  # pyright: ignore[reportArgumentType]
        raise TypeError(f"`devices` must be a list such as jax.devices(); got {devices!r}.")
    return Mesh(np.array(devices), (AXIS,)) if len(devices) > 1 else None


def num_shards(value: Any) -> int:
    """Over how many devices the compiler may spread the arrays of a pytree, traced or not."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(value))
    return max((math.prod(m.shape[name] for name in m.auto_axes) for m in meshes), default=1)


def zeros_like(array: Any) -> Any:
    """Zeros that are sharded as the array is, also when `jit` returns them."""
    if num_shards(array) == 1:
        return jnp.zeros_like(array)
    return 0 * jnp.isnan(array).astype(array.dtype)  # The compiler follows the dependence.


def on_every(mesh: Mesh | None, array: Any) -> Any:
    """Keep the whole array on each device."""
    if mesh is None:
        return array
    return jax.lax.with_sharding_constraint(array, NamedSharding(mesh, PartitionSpec()))


def to_host(array: Any) -> np.ndarray:
    """The whole of an array. If other processes hold parts of it, they must call this too."""
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        from jax.experimental.multihost_utils import process_allgather

        return np.asarray(process_allgather(array, tiled=True))
    return np.asarray(array)


def require_automatic_sharding(name: str, value: Any) -> None:
    if any(jax.typeof(leaf).sharding.mesh.explicit_axes for leaf in jax.tree.leaves(value)):
        raise ValueError(
            f"{name} lives on a mesh with explicit axes, and scfjax leaves sharding to the "
            "compiler. Make the mesh with jax.sharding.Mesh(devices, names)."
        )
