"""Several devices, in one process or in many."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .architecture import default_device

AXIS = "scfjax"


def line_of(devices: Sequence[Any] | None) -> Mesh | None:
    """The devices as a mesh with the one axis `AXIS`, or None for the default device alone."""
    if devices is None:
        return None
    line = np.array(devices)
    if line.ndim != 1 or not line.size or not all(isinstance(d, jax.Device) for d in line):  # pyright: ignore[reportArgumentType]
        raise TypeError(f"`devices` must be a list such as jax.devices(); got {devices!r}.")
    if len(set(line)) < line.size:
        raise ValueError(f"`devices` names a device twice: {devices!r}.")
    return None if list(line) == [default_device()] else Mesh(line, (AXIS,))


def require_unshared(mesh: Mesh | None) -> None:
    """Within a `shard_map`, each device works alone."""
    if mesh is not None and jax.sharding.get_abstract_mesh().manual_axes:
        raise ValueError(
            "The problem has `devices` of its own, within a study or a `shard_map` that shares "
            "the devices out already. Give them to only one of the two."
        )


def num_shards(value: Any) -> int:
    """Over how many devices the compiler may spread the arrays of a pytree, traced or not."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(value))
    return max((math.prod(m.shape[name] for name in m.auto_axes) for m in meshes), default=1)


def zeros_like(array: Any) -> Any:
    """Zeros that are sharded as the array is, also when `jit` returns them."""
    if num_shards(array) == 1:
        return jnp.zeros_like(array)
    # The compiler follows the dependence. `0 * array` would keep a NaN.
    return 0 * jnp.isnan(array).astype(array.dtype)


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
