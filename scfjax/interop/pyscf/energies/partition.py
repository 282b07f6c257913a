"""An integration grid that moves with the atoms (Becke, 1988)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from pyscf.dft import gen_grid

from ....core.algebra import sqrt

Positions = Float[Array, "atoms 3"]


def _becke(mu: Array) -> Array:
    """His Eqs. 19 and 20, with k = 3."""
    for _ in range(3):
        mu = (3 - mu * mu) * mu / 2
    return mu


def _stratmann(mu: Array) -> Array:
    """Stratmann, Scuseria and Frisch (1996), Eq. 14."""
    z = jnp.clip(mu / 0.64, -1, 1)
    return z * (35 + z * z * (-35 + z * z * (21 - 5 * z * z))) / 16


STEPS = {gen_grid.original_becke: _becke, gen_grid.stratmann: _stratmann}
"""The smoothed step for each `becke_scheme` of PySCF's that is known here."""


def atomic_grids(mf: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each point: its atom, its offset from that, and its weight in that atom's own grid."""
    mol, grids = mf.mol, mf.grids
    table = grids.gen_atomic_grids(
        mol, grids.atom_grid, grids.radi_method, grids.level, grids.prune
    )
    offsets, volumes = zip(*(table[mol.atom_symbol(a)] for a in range(mol.natm)), strict=True)
    atoms = np.repeat(np.arange(mol.natm), list(map(len, volumes)))
    return atoms, np.concatenate(offsets), np.concatenate(volumes)


def size_adjustments(mf: Any) -> np.ndarray:
    """a_ij of his appendix."""
    grids, atoms = mf.grids, range(mf.mol.natm)
    if not callable(grids.radii_adjust) or grids.atomic_radii is None:
        return np.zeros((len(atoms), len(atoms)))
    adjust: Any = grids.radii_adjust(mf.mol, grids.atomic_radii)
    return np.array([[adjust(i, j, 0.0) for j in atoms] for i in atoms])


def cell_shares(
    step: Callable[[Array], Array],
    adjustments: Float[np.ndarray, "atoms atoms"],
    positions: Positions,
    points: Float[Array, "blocks points 3"],
    atoms: Int[np.ndarray, "blocks points"],
) -> Float[Array, "blocks points"]:
    """The share of each point that belongs to its own atom (his Eqs. 13 and 22)."""
    itself = np.eye(len(positions), dtype=bool)
    bonds = jnp.where(itself, 1, _distances(positions, positions))

    @jax.checkpoint
    def on_block(block: Any) -> Array:
        points, atoms = block
        radii = _distances(positions, points)

        def cut_cells(cells: Array, other: Any) -> tuple[Array, None]:
            radius, bond, adjustment, same = other
            mu = (radii - radius) / bond[:, None]
            cut = (1 - step(mu + adjustment[:, None] * (1 - mu * mu))) / 2
            return cells * jnp.where(same[:, None], 1, cut), None

        cells = jax.lax.scan(
            cut_cells, jnp.ones_like(radii), (radii, bonds, adjustments.T, itself)
        )[0]
        return jnp.take_along_axis(cells, atoms[None], axis=0)[0] / cells.sum(0)

    return jax.lax.map(on_block, (points, atoms))


def _distances(first: Array, second: Array) -> Array:
    return sqrt(sum((first[:, None, i] - second[None, :, i]) ** 2 for i in range(3)))
