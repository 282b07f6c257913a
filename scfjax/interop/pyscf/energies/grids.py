"""PySCF's integration grid, and its basis functions on that, as a quadrature in JAX."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool
from pyscf import dft

from ....core.algebra import tree
from ....core.derivatives import Operation, call_host
from ....trust.energies import Quadrature
from ....trust.energies.quadrature import BasisValues
from ..mean_field import Movable
from ..mean_field.guesses import guess_at
from ..mean_field.kinds import atom_of_each_function
from .partition import STEPS, Positions, atomic_grids, cell_shares, size_adjustments

_BLOCK = 1024  # points
_HIGHEST_ORDER = 4  # of the derivatives of basis functions that PySCF has


def memory_of_grid(mf: Any, order: int) -> int:
    """Of the basis functions and their derivatives up to `order`, in bytes."""
    points = len(atomic_grids(mf)[0] if mf.grids.coords is None else mf.grids.coords)
    return 8 * points * mf.mol.nao * len(_components(order))


def fixed_quadrature(mf: Any, order: int, stored: bool) -> Quadrature:
    """On `mf.grids`, which is built already."""
    points, weights = _in_blocks(mf.grids.coords), _in_blocks(mf.grids.weights, fill=0.0)
    if stored:
        return Quadrature(weights, _on_blocks(mf.mol, order, points))
    return Quadrature(weights, (points,), _HostBasis(mf.mol.atom_coords(), Movable(mf), order))


def moving_quadrature(
    movable: Movable, positions: Positions, order: int, stored: bool
) -> Quadrature:
    mf = movable.mf
    atoms, offsets, volumes = atomic_grids(mf)
    atoms, offsets, volumes = _in_blocks(atoms), _in_blocks(offsets), _in_blocks(volumes, fill=0.0)
    points, step = offsets + positions[atoms], STEPS[mf.grids.becke_scheme]
    weights = volumes * cell_shares(step, size_adjustments(mf), positions, points, atoms)
    blocks = [points]
    if stored:
        blocks.append(_compute_basis(movable, order, *jax.lax.stop_gradient((points, positions))))
    quadrature = Quadrature(weights, blocks, _HostBasis(positions, movable, order))
    if not mf.small_rho_cutoff:
        return quadrature
    kept = _holds_charge(mf, *tree.stop_gradient((quadrature, guess_at(movable, positions))))
    return tree.replace(quadrature, weights=weights * kept)


def _holds_charge(mf: Any, quadrature: Quadrature, guess: Any) -> Bool[Array, "blocks points"]:
    """The points that `small_rho_cutoff` keeps. PySCF judges them by the guess, and only once."""
    total = 2 * jnp.reshape(guess, (-1, *guess.shape[-2:])).mean(0, keepdims=True)
    charges = quadrature.weights * quadrature.sample(total).density.reshape(-1, _BLOCK)
    count, electrons = len(atomic_grids(mf)[0]), charges.sum()
    count += -count % max(mf.grids.alignment, 1)
    is_sound = jnp.abs(electrons - mf.mol.nelectron) < dft.gen_grid.NELEC_ERROR_TOL * electrons
    return (jnp.abs(charges) > mf.small_rho_cutoff / count) | ~is_sound


class _HostBasis(eqx.Module):
    """PySCF computes the basis on a block, unless the block holds it, and for any derivative."""

    positions: Positions
    movable: Movable = eqx.field(static=True)
    order: int = eqx.field(static=True)

    def __call__(self, block: Any) -> BasisValues:
        return _basis(self.positions, *block, movable=self.movable, order=self.order)[0]


@Operation
def _basis(positions: Array, points: Array, *stored: Array, movable: Movable, order: int) -> Any:
    return list(stored or _compute_basis(movable, order, points[None], positions))


@_basis.def_jvp
def _basis_jvp(primals: Any, tangents: Any, movable: Movable, order: int) -> Any:
    """A function changes by its slope, times how far the point moves from the function's atom."""
    if order == _HIGHEST_ORDER:
        raise NotImplementedError("PySCF has no basis functions for so high a nuclear derivative.")
    (higher,) = _basis(*primals[:2], movable=movable, order=order + 1)
    names = _components(order + 1)
    nuclei, points = (
        jnp.zeros_like(primals[i]) if tangents[i] is None else tangents[i] for i in range(2)
    )
    atoms = atom_of_each_function(movable.mf.mol)
    shifts = [points[None, :, i] - nuclei[atoms, i, None] for i in range(3)]
    changes = [
        sum(shifts[i] * higher[names.index(tuple(sorted((*name, i))))] for i in range(3))
        for name in _components(order)
    ]
    return [higher[: len(changes)]], [jnp.stack(changes)]


def _compute_basis(movable: Movable, order: int, points: Array, positions: Array) -> Array:
    def on_host(points: np.ndarray, positions: np.ndarray) -> list[np.ndarray]:
        return [_on_blocks(movable.builder(positions).mf.mol, order, points)]

    shape = len(points), len(_components(order)), movable.mf.mol.nao, points.shape[1]
    return call_host(on_host, [shape], points, positions, label=movable.label)[0]


def _components(order: int) -> list[tuple[int, ...]]:
    """The axes of each derivative, in PySCF's order: none, x, y, z, xx, xy, ..."""
    each = (itertools.combinations_with_replacement(range(3), n) for n in range(order + 1))
    return list(itertools.chain(*each))


def _on_blocks(mol: Any, order: int, points: np.ndarray) -> Any:
    values = _aligned_array((len(points), len(_components(order)), mol.nao, points.shape[1]))
    for block, out in zip(points, values, strict=True):
        dft.numint.eval_ao(mol, block, deriv=order, out=out)  # it lays out the points last
    return values


def _aligned_array(shape: tuple[int, ...]) -> np.ndarray:
    """An empty array that starts at a multiple of 64 bytes, which JAX takes without a copy."""
    size = int(np.prod(shape))
    spare = np.empty(size + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + size].reshape(shape)


def _in_blocks(array: np.ndarray, fill: float | None = None) -> Any:
    """The last block is filled up with `fill`, or with copies of the last point."""
    rest = np.repeat(array[-1:], -len(array) % _BLOCK, axis=0)
    filled = np.concatenate([array, rest if fill is None else np.full_like(rest, fill)])
    return filled.reshape(-1, _BLOCK, *array.shape[1:])
