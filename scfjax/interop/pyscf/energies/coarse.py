"""The `CoarseIntegrals` of a molecule, for any element and basis."""

from typing import Any

import jax
import numpy as np
from pyscf import df, gto
from pyscf.data import radii

from ....core.derivatives import call_host
from ....trust.energies import CoarseIntegrals
from ..mean_field import Movable, is_periodic, is_smeared
from ..mean_field.kinds import atom_of_each_function, has_own_potential
from .integrals import Exchange

# The Gaussians on each atom: l, and the exponent times the square of the atom's size.
_ON_HYDROGEN = (0, 1.0), (0, 4.0), (1, 1.5)
_ON_OTHERS = *_ON_HYDROGEN, (0, 16.0), (1, 6.0), (2, 3.0)
_MARGIN = 0.75  # bohr; an atom's size is its covalent radius and this
_RIDGE = 1e-4  # keeps the inverses tame where functions are nearly dependent
_D_AND_F_BLOCKS = {*range(21, 30), *range(39, 48), *range(57, 80), *range(89, 112)}
_ALWAYS_HELD = 1e8  # bytes


def coarse_integrals(mf: Any, positions: Any, xc: Any, memory: float) -> CoarseIntegrals | None:
    """None if they do not describe `mf`, would not serve it, or do not fit in `memory`."""
    mol, size = mf.mol, mf.mol.nao
    is_model = mol.natm == 0 or size != mf.get_ovlp().shape[-1]
    if is_model or is_periodic(mf) or is_smeared(mf) or has_own_potential(mf) or mol.omega:
        return None
    count, pairs = _auxiliary(mol).nao, size * (size + 1) // 2
    if 8 * count * pairs > max(memory, _ALWAYS_HELD) or _has_many_minima(mol):
        return None
    if positions is None:
        arrays: Any = _arrays(mol)
    else:
        movable = Movable(mf)
        shapes = [(count, pairs), (count, count), (count, count), (size, 3), (size,)]
        arrays = call_host(
            lambda x: _arrays(movable.builder(x).mf.mol),
            shapes,
            jax.lax.stop_gradient(positions),
            label=f"coarse {movable.label}",
        )
    omega, long, short = Exchange.of(mf)
    integrals = CoarseIntegrals(*arrays, exchange=short, long_range=long - short, omega=omega)
    return integrals if xc is None else integrals.for_functional(xc)


def _has_many_minima(mol: Any) -> bool:
    """A d or f shell can be partly filled in many ways, whether or not its electrons are paired.

    The coarse response at times leads to a higher one of those minima.
    """
    return any(gto.charge(element) in _D_AND_F_BLOCKS for element in mol.elements)


def _auxiliary(mol: Any) -> Any:
    def on_atom(index: int) -> list[Any]:
        number = min(max(gto.charge(mol.atom_pure_symbol(index)), 1), len(radii.COVALENT) - 1)
        size = radii.COVALENT[number] + _MARGIN
        shells = sorted(_ON_HYDROGEN if number == 1 else _ON_OTHERS)
        return [[momentum, [exponent / size**2, 1.0]] for momentum, exponent in shells]

    quiet = mol.copy(deep=False).set(verbose=0)
    return df.make_auxmol(quiet, {mol.atom_symbol(i): on_atom(i) for i in range(mol.natm)})


def _arrays(mol: Any) -> list[np.ndarray]:
    auxiliary = _auxiliary(mol)
    repulsion = auxiliary.intor("int2c2e")
    inverse = np.linalg.inv(repulsion + _RIDGE * np.diag(np.diag(repulsion)))
    exponents = np.repeat(np.concatenate(auxiliary.bas_exps()), np.diff(auxiliary.ao_loc))
    scaled = inverse / np.sqrt(exponents)
    contact = scaled @ auxiliary.intor("int1e_ovlp") @ scaled.T
    centres = mol.atom_coords()[atom_of_each_function(mol)]
    moments = df.incore.aux_e2(mol, auxiliary, aosym="s2ij").T
    return [moments, inverse, contact, centres, _spreads(mol, centres)]


def _spreads(mol: Any, centres: np.ndarray) -> np.ndarray:
    """The mean over a shell does not change as the molecule turns."""
    overlap = mol.intor("int1e_ovlp")
    values, vectors = np.linalg.eigh(overlap)
    lowdin = vectors / np.sqrt(np.maximum(values, _RIDGE**2)) @ vectors.T
    with mol.with_common_orig((0, 0, 0)):
        matrices = overlap, mol.intor("int1e_r"), mol.intor("int1e_r2")
    norms, first, second = (np.sum(lowdin * (matrix @ lowdin), axis=-2) for matrix in matrices)
    each = second + np.sum(centres * (norms[:, None] * centres - 2 * first.T), axis=1)
    widths = np.repeat(np.diff(mol.ao_loc) // mol._bas[:, gto.NCTR_OF], mol._bas[:, gto.NCTR_OF])
    shells = np.repeat(np.arange(len(widths)), widths)
    return (np.bincount(shells, each) / np.bincount(shells, norms))[shells]
