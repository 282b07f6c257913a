"""Several devices, in one process or in many."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .scalars import is_traced

AXIS = "scfjax"


def line_of(devices: Sequence[Any] | None) -> Mesh | None:
    """The devices as a mesh with the one axis `AXIS`, or None if there is nothing to split."""
    if devices is None:
        return None
    if np.ndim(devices) != 1 or not devices or not all(isinstance(d, jax.Device) for d in devices):  # pyright: ignore[reportArgumentType]
        raise TypeError(f"`devices` must be a list such as jax.devices(); got {devices!r}.")
    return Mesh(np.array(devices), (AXIS,)) if len(devices) > 1 else None


def mesh_of(value: Any) -> Mesh | None:
    """The mesh of the first array in a pytree that is tied to one, or to a device."""
    for leaf in jax.tree.leaves(value):
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            if isinstance(leaf.sharding, NamedSharding):
                return leaf.sharding.mesh  # pyright: ignore[reportReturnType]
            if len(devices := list(leaf.devices())) == 1:
                return Mesh(np.array(devices), (AXIS,))
    return None


def num_shards(value: Any) -> int:
    """Over how many devices the compiler may spread the arrays of a pytree, traced or not."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(value))
    return max((math.prod(m.shape[name] for name in m.auto_axes) for m in meshes), default=1)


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
