"""How J and K change with the nuclei, from derivative integrals that are held an atom at a time.

In a small molecule PySCF's direct code has nothing to screen out, and too few blocks for its
threads. There this takes less than half of its time.
"""

from typing import Any

import numpy as np

from ....trust.energies.hartree_fock import pair_indices
from ..energies.integrals import Exchange

LARGEST = 80  # basis functions


def repulsion_jacobian(mol: Any, exchange: Exchange, density: np.ndarray) -> np.ndarray:
    """∂G/∂x for G = J[total density] - K[D], with axes for the atom, the direction and the spin."""
    atoms, (omega, share) = mol.aoslice_by_atom(), exchange.separated
    largest = np.argmax(atoms[:, 3] - atoms[:, 2])
    half = np.zeros((mol.natm, 3, *density.shape))
    for atom in np.delete(np.arange(mol.natm), largest):
        half[atom] = _of_atom(mol, atom, density, 1.0, exchange.whole)
        if share:
            with mol.with_range_coulomb(omega):
                half[atom] += _of_atom(mol, atom, density, 0.0, share)
    half[largest] = -half.sum(0)  # moving all atoms alike changes nothing
    return -(half + half.mT)


def _of_atom(mol: Any, atom: int, d: np.ndarray, coulomb: float, exchange: float) -> np.ndarray:
    """The terms with (∇i j|kl) for i on this atom. Their transposes have ∇ on j."""
    *shells, first, last = mol.aoslice_by_atom()[atom]
    packed = mol.intor("int2e_ip1", aosym="s2kl", shls_slice=(*shells, *(0, mol.nbas) * 3))
    pairs = pair_indices(mol.nao)
    result, total, d = np.zeros((3, *d.shape)), 2 * coulomb * d.mean(0), exchange * d
    for i in range(first, last):
        integrals = packed[:, i - first].take(pairs, axis=-1)
        result[:, :, i] += np.einsum("xjkl,kl->xj", integrals, total)[:, None]
        result += np.einsum("xjkl,j->xkl", integrals, total[i])[:, None]
        if exchange:
            result[:, :, i] -= np.einsum("xjkl,sjk->xsl", integrals, d)
            result -= np.einsum("xjkl,sk->xsjl", integrals, d[:, i])
    return result
