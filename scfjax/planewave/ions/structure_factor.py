"""The structure factor S(q) = Σ exp(-iq·R) of a set of atoms, on a grid."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float

from ...core.devices import AXIS
from ..grid import Field, Grid, Shape, Spectrum

_ATOMS_AT_ONCE = 256
_ORDER = 10  # of the B-splines; the error at frequency m is about (m/(n - m))^order


def exact_structure_factor(
    grid: Grid, fractional: Float[Array, "atoms 3"], weights: Float[Array, " atoms"] | None = None
) -> Spectrum:
    """The exact sum. The phase is a product over the three axes, so it is a matrix product."""

    def phases(axis: int, coordinates: Array) -> Array:
        index, nyquist = grid.frequencies(axis)
        angle = coordinates[:, None] * jnp.asarray(2 * np.pi * index, grid.dtype)
        return jax.lax.complex(jnp.cos(angle), jnp.where(nyquist, 0, -jnp.sin(angle)))

    def block(atoms: Array, weights: Array | float) -> Spectrum:
        x, y, z = (phases(axis, atoms[:, axis]) for axis in range(3))
        planes = x.T[:, None, :] * y.T[None, :, :]
        return grid.spread(jnp.matmul(planes, z * weights, precision="highest"))

    count = fractional.shape[0]
    if count <= _ATOMS_AT_ONCE:
        return block(fractional, 1.0 if weights is None else weights[:, None])
    padding = -count % _ATOMS_AT_ONCE
    blocks = jnp.pad(fractional, ((0, padding), (0, 0))).reshape(-1, _ATOMS_AT_ONCE, 3)
    weights = jnp.ones(count, grid.dtype) if weights is None else weights
    present = jnp.pad(weights, (0, padding)).reshape(-1, _ATOMS_AT_ONCE, 1)
    total = jnp.zeros(grid.q_squared.shape, jnp.result_type(grid.dtype, 1j))
    recomputed = jax.checkpoint(block)  # pyright: ignore[reportPrivateImportUsage]
    return jax.lax.scan(lambda s, x: (s + recomputed(*x), None), total, (blocks, present))[0]


def mesh_structure_factor(grid: Grid, fractional: Float[Array, "atoms 3"]) -> Spectrum:
    """Smooth particle-mesh (Essmann and others, 1995), in O(N log N).

    Each atom is spread over the grid as a B-spline, whose own spectrum is then divided out.
    """
    scaled = fractional * jnp.asarray(grid.shape, grid.dtype)
    if grid.mesh is None:
        mesh = _spread(grid.shape, scaled, 0, grid.shape[0])
    else:
        planes = grid.shape[0] // grid.mesh.size
        mesh = jax.shard_map(
            lambda x: _spread(grid.shape, x, jax.lax.axis_index(AXIS) * planes, planes),
            mesh=grid.mesh,
            in_specs=PartitionSpec(),
            out_specs=PartitionSpec(AXIS),
            check_vma=False,
        )(scaled)
    spectrum, centred = grid.fft(mesh), _spline_weights(np.zeros(()))
    for axis, n in enumerate(grid.shape):
        angles = 2 * math.pi / n * np.outer(grid.frequencies(axis)[0], np.arange(_ORDER))
        own = (np.exp(-1j * angles) @ centred).reshape([-1 if i == axis else 1 for i in range(3)])
        spectrum *= jnp.asarray(1 / own, spectrum.dtype)
    return spectrum


def _spread(shape: Shape, scaled: Float[Array, "atoms 3"], first: Any, planes: int) -> Field:
    """The atoms' splines on some successive x planes of the grid."""
    corners = jnp.floor(scaled)
    # Without the barrier, the compiler evaluates the splines anew for each entry of a tile.
    x, y, z = jax.lax.optimization_barrier(jnp.moveaxis(_spline_weights(scaled - corners), 1, 0))
    tiles = x[:, :, None, None] * y[:, None, :, None] * z[:, None, None, :]
    i, j, k = corners.astype(jnp.int32).T[:, :, None]
    i = (i + jnp.arange(_ORDER, dtype=jnp.int32) - first) % shape[0]
    starts = jnp.stack(jnp.broadcast_arrays(i, j, k), axis=-1)
    # A tile may hang over the edge of the cell, by more than a whole cell if that is thin.
    padded = jnp.zeros((planes, shape[1] + _ORDER, shape[2] + _ORDER), scaled.dtype)
    layout = jax.lax.ScatterDimensionNumbers((2, 3), (0,), (0, 1, 2))
    mesh = jax.lax.scatter_add(padded, starts, tiles, layout, mode="drop")
    for axis, n in ((1, shape[1]), (2, shape[2])):
        pieces = jnp.split(mesh, list(range(n, n + _ORDER, n)), axis)
        widths = [(0, n - pieces[-1].shape[axis]) if a == axis else (0, 0) for a in range(3)]
        mesh = sum(pieces[:-1], jnp.pad(pieces[-1], widths))
    return mesh


def _spline_weights(offset: Any) -> Any:
    """The B-spline's values at `_ORDER` successive points, for an atom `offset` past a point."""
    basis = np.array(
        [
            [
                sum(
                    (-1) ** k * math.comb(_ORDER, k) * (_ORDER - 1 - j - k) ** (_ORDER - 1 - power)
                    for k in range(_ORDER - j)
                )
                * math.comb(_ORDER - 1, power)
                / math.factorial(_ORDER - 1)
                for j in range(_ORDER)
            ]
            for power in range(_ORDER)
        ],
        offset.dtype,
    )
    weights = basis[-1]
    for row in basis[-2::-1]:
        weights = weights * offset[..., None] + row
    return weights
