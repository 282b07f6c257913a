"""PySCF's integration grid, and its basis functions on that, as a quadrature in JAX."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from pyscf import dft

from ....core.algebra import tree
from ....core.derivatives import Operation, call_host
from ....core.ensembles import pad
from ....trust.energies import Quadrature
from ....trust.energies.quadrature import BasisValues
from ....trust.padding import AbstractHostPart
from ..mean_field import Movable
from ..mean_field.guesses import guess_at
from ..mean_field.kinds import atom_of_each_function
from .members import numbered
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
    return Quadrature(weights, (points,), _HostBasis.of(Movable(mf), mf.mol.atom_coords(), order))


def moving_quadrature(
    movable: Movable, positions: Positions, order: int, stored: bool
) -> Quadrature:
    mf = movable.mf
    atoms, offsets, volumes = atomic_grids(mf)
    atoms, offsets, volumes = _in_blocks(atoms), _in_blocks(offsets), _in_blocks(volumes, fill=0.0)
    points, step = offsets + positions[atoms], STEPS[mf.grids.becke_scheme]
    weights = volumes * cell_shares(step, size_adjustments(mf), positions, points, atoms)
    blocks, basis = [points], _HostBasis.of(movable, positions, order)
    if stored:
        fixed = jax.lax.stop_gradient((points, basis.positions))
        blocks.append(_compute_basis((movable,), order, *fixed))
    quadrature = Quadrature(weights, blocks, basis)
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


class _HostBasis(AbstractHostPart):
    """PySCF computes the basis on a block, unless the block holds it, and for any derivative."""

    centres: Float[Array, "basis 3"]  # of the functions; they carry the derivative by the nuclei
    positions: Positions  # `numbered`, to choose among `molecules`
    molecules: tuple[Movable, ...] = eqx.field(static=True)
    order: int = eqx.field(static=True)

    @classmethod
    def of(cls, movable: Movable, positions: Positions, order: int) -> "_HostBasis":
        centres = positions[atom_of_each_function(movable.mf.mol)]
        return cls(centres, numbered(positions, 0), (movable,), order)

    def __call__(self, block: Any) -> BasisValues:
        given = self.centres, jax.lax.stop_gradient(self.positions), *block
        return _basis(*given, molecules=self.molecules, order=self.order)[0]

    @property
    def kind(self) -> Hashable:
        return self.order

    def among(self, members: Sequence["_HostBasis"]) -> "_HostBasis":
        molecules = tuple(member.molecules[0] for member in members)
        positions = numbered(self.positions[1:], molecules.index(self.molecules[0]))
        return _HostBasis(self.centres, positions, molecules, self.order)


@Operation
def _basis(
    centres: Array, positions: Array, points: Array, *stored: Array, molecules: Any, order: int
) -> Any:
    return list(stored or _compute_basis(molecules, order, points[None], positions))


@_basis.def_jvp
def _basis_jvp(primals: Any, tangents: Any, molecules: Any, order: int) -> Any:
    """A function changes by its slope, times how far the point moves from the function's atom."""
    if order == _HIGHEST_ORDER:
        raise NotImplementedError("PySCF has no basis functions for so high a nuclear derivative.")
    (higher,) = _basis(*primals[:3], molecules=molecules, order=order + 1)
    names = _components(order + 1)
    centres, points = (
        jnp.zeros_like(primals[i]) if tangents[i] is None else tangents[i] for i in (0, 2)
    )
    shifts = [points[None, :, i] - centres[:, i, None] for i in range(3)]
    changes = [
        sum(shifts[i] * higher[names.index(tuple(sorted((*name, i))))] for i in range(3))
        for name in _components(order)
    ]
    return [higher[: len(changes)]], [jnp.stack(changes)]


def _compute_basis(
    molecules: Sequence[Movable], order: int, points: Array, positions: Array
) -> Array:
    def on_host(points: np.ndarray, positions: np.ndarray) -> list[np.ndarray]:
        movable = molecules[int(positions[0, 0])]
        mol = movable.builder(positions[1 : movable.mf.mol.natm + 1]).mf.mol
        return [pad(_on_blocks(mol, order, points), shape)]

    size, label = max(m.mf.mol.nao for m in molecules), " ".join(m.label for m in molecules)
    shape = len(points), len(_components(order)), size, points.shape[1]
    return call_host(on_host, [shape], points, positions, label=label)[0]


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
