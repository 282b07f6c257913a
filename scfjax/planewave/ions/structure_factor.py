"""The structure factor S(q) = Σ w exp(-iq·R) of a set of atoms with weights w, on a grid."""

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
    grid: Grid, fractional: Float[Array, "atoms 3"], weights: Float[Array, " atoms"]
) -> Spectrum:
    """The exact sum. The phase is a product over the three axes, so it is a matrix product."""

    def phases(axis: int, coordinates: Array) -> Array:
        index, nyquist = grid.frequencies(axis)
        angle = coordinates[:, None] * jnp.asarray(2 * np.pi * index, grid.dtype)
        return jax.lax.complex(jnp.cos(angle), jnp.where(nyquist, 0, -jnp.sin(angle)))

    def block(atoms: Array, weights: Array) -> Spectrum:
        x, y, z = (phases(axis, atoms[:, axis]) for axis in range(3))
        planes = x.T[:, None, :] * y.T[None, :, :]
        return grid.spread(jnp.matmul(planes, z * weights, precision="highest"))

    count = fractional.shape[0]
    if count <= _ATOMS_AT_ONCE:
        return block(fractional, weights[:, None])
    padding = -count % _ATOMS_AT_ONCE
    blocks = jnp.pad(fractional, ((0, padding), (0, 0))).reshape(-1, _ATOMS_AT_ONCE, 3)
    present = jnp.pad(weights, (0, padding)).reshape(-1, _ATOMS_AT_ONCE, 1)
    total = jnp.zeros(grid.q_squared.shape, jnp.result_type(grid.dtype, 1j))
    recomputed = jax.checkpoint(block)  # pyright: ignore[reportPrivateImportUsage]
    return jax.lax.scan(lambda s, x: (s + recomputed(*x), None), total, (blocks, present))[0]


def mesh_structure_factor(
    grid: Grid, fractional: Float[Array, "atoms 3"], weights: Float[Array, " atoms"]
) -> Spectrum:
    """Smooth particle-mesh (Essmann and others, 1995), in O(N log N).

    Each atom is spread over the grid as a B-spline, whose own spectrum is then divided out.
    """
    scaled = fractional * jnp.asarray(grid.shape, grid.dtype)
    if grid.mesh is None:
        mesh = _assign_to_mesh(grid.shape, scaled, weights, 0, grid.shape[0])
    else:
        planes = grid.shape[0] // grid.mesh.size
        mesh = jax.shard_map(
            lambda x, w: _assign_to_mesh(
                grid.shape, x, w, jax.lax.axis_index(AXIS) * planes, planes
            ),
            mesh=grid.mesh,
            in_specs=PartitionSpec(),
            out_specs=PartitionSpec(AXIS),
            check_vma=False,
        )(scaled, weights)
    spectrum, centred = grid.fft(mesh), _SPLINE[-1]
    for axis, n in enumerate(grid.shape):
        angles = 2 * math.pi / n * np.outer(grid.frequencies(axis)[0], np.arange(_ORDER))
        own = (np.exp(-1j * angles) @ centred).reshape([-1 if i == axis else 1 for i in range(3)])
        spectrum *= jnp.asarray(1 / own, spectrum.dtype)
    return spectrum


def _assign_to_mesh(
    shape: Shape, scaled: Float[Array, "atoms 3"], weights: Array, first: Any, planes: int
) -> Field:
    """The atoms' splines on some successive x planes of the grid, from the `first` on."""
    corners = jnp.floor(scaled)
    splines = jnp.polyval(jnp.asarray(_SPLINE, scaled.dtype), (scaled - corners).T[..., None])
    # Without the barrier, the compiler evaluates the splines anew for each entry of a tile.
    x, y, z = jax.lax.optimization_barrier((splines[0] * weights[:, None], *splines[1:]))
    tiles = x[:, :, None, None] * y[:, None, :, None] * z[:, None, None, :]
    i, j, k = corners.astype(jnp.int32).T[..., None] + jnp.arange(_ORDER, dtype=jnp.int32)
    i, j, k = (i - first) % shape[0], j % shape[1], k % shape[2]
    points = i[:, :, None, None], j[:, None, :, None], k[:, None, None, :]
    return jnp.zeros((planes, *shape[1:]), scaled.dtype).at[points].add(tiles, mode="drop")


def _spline_coefficient(power: int, point: int) -> float:
    """Of t^power in the B-spline's value at its `point`, for an atom t past a grid point."""
    n = _ORDER - 1
    terms = (
        (-1) ** k * math.comb(_ORDER, k) * (n - point - k) ** (n - power)
        for k in range(_ORDER - point)
    )
    return sum(terms) * math.comb(n, power) / math.factorial(n)


# A polynomial in each column, with its highest power first.
_SPLINE = np.array([[_spline_coefficient(p, j) for j in range(_ORDER)] for p in range(_ORDER)])[
    ::-1
]
