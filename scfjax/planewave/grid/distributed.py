"""FFTs over several devices, none of which ever holds a whole array.

A field is cut into slabs along x, and a spectrum along y. Each device transforms the axes that
it holds whole, and one all-to-all exchange lies between.
"""

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from ...core.devices import AXIS

REAL, RECIPROCAL = -3, -2  # the axis that is cut, in each space


def slabs(ndim: int, axis: int) -> PartitionSpec:
    return PartitionSpec(*[None] * (ndim + axis), AXIS)


def rfft(mesh: Mesh, field: Array) -> Array:
    ndim = field.ndim

    def local(slab: Array) -> Array:
        planes = jax.lax.fft(slab, "RFFT", slab.shape[-2:])
        lines = jax.lax.all_to_all(planes, AXIS, ndim + RECIPROCAL, ndim + REAL, tiled=True)
        return jnp.fft.fft(lines, axis=-3)

    before, after = slabs(ndim, REAL), slabs(ndim, RECIPROCAL)
    return jax.shard_map(local, mesh=mesh, in_specs=before, out_specs=after)(field)


def irfft(mesh: Mesh, spectrum: Array, shape: tuple[int, int, int]) -> Array:
    ndim = spectrum.ndim

    def local(slab: Array) -> Array:
        lines = jnp.fft.ifft(slab, axis=-3)
        planes = jax.lax.all_to_all(lines, AXIS, ndim + REAL, ndim + RECIPROCAL, tiled=True)
        return jax.lax.fft(planes, "IRFFT", shape[1:])

    before, after = slabs(ndim, RECIPROCAL), slabs(ndim, REAL)
    return jax.shard_map(local, mesh=mesh, in_specs=before, out_specs=after)(spectrum)
