"""The structure factor S(q) = Σ w exp(-iq·R) of a set of atoms with weights w, on a grid."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float

from ...core.algebra import matmul
from ...core.devices import AXIS
from ..grid import Field, Grid, Shape, Spectrum

_ATOMS_AT_ONCE = 256
_ORDER = 10  # of the B-splines; the error at frequency m is about (m/(n - m))^order


def exact_structure_factor(
    grid: Grid, fractional: Float[Array, "atoms 3"], weights: Float[Array, " atoms"]
) -> Spectrum:
    """The exact sum. The phase is a product over the three axes, so it is a matrix product."""
    indices, nyquists = zip(*map(grid.frequencies, range(3)), strict=True)
    sizes, is_nyquist = [len(index) for index in indices], np.concatenate(nyquists)
    # The three axes side by side.
    waves = 2 * np.pi * np.repeat(np.eye(3), sizes, axis=1) * np.concatenate(indices)

    def block(atoms: Array, weights: Array) -> Spectrum:
        angle = matmul(atoms, waves.astype(grid.dtype))
        phases = jax.lax.complex(jnp.cos(angle), jnp.where(is_nyquist, 0, -jnp.sin(angle)))
        x, y, z = jax.lax.split(phases, sizes, axis=1)
        planes = x.T[:, None, :] * y.T[None, :, :]
        return grid.spread(matmul(planes, z * weights))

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
    # As a matrix product, which the compiler does not repeat for each entry of a tile.
    x, y, z = matmul(_powers((scaled - corners).T), _SPLINE.astype(scaled.dtype))
    tiles = (x * weights[:, None])[:, :, None, None] * y[:, None, :, None] * z[:, None, None, :]
    i, j, k = corners.astype(jnp.int32).T[..., None] + jnp.arange(_ORDER, dtype=jnp.int32)
    i, j, k = (i - first) % shape[0], j % shape[1], k % shape[2]
    points = i[:, :, None, None], (j[:, :, None] * shape[2] + k[:, None, :])[:, None]
    mesh = jnp.zeros((planes, shape[1] * shape[2]), scaled.dtype)
    mesh = mesh.at[points].add(tiles, mode="drop", wrap_negative_indices=False)
    return mesh.reshape(planes, *shape[1:])


def _powers(t: Array) -> Array:
    """Along a new last axis, with the highest first."""
    return jnp.stack([t**power for power in reversed(range(_ORDER))], axis=-1)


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
