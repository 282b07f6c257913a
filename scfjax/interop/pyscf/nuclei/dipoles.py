"""Dipole moments and electric fields, at positions that may be traced."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float
from pyscf import gto, scf

from ....core.checks import require_instance
from ..mean_field import Movable
from .one_electron import dipole_integrals_at, position_integrals
from .positions import checked_positions


def dipole_integrals(mol: Any, positions: ArrayLike | None = None) -> Float[Array, "3 basis basis"]:
    """⟨i|r|j⟩ about the origin. It is the operator of an electric field in `with_field`.

    Args:
        mol: A PySCF molecule.
        positions: In bohr, in place of its own.
    """
    require_instance("mol", mol, gto.Mole, "mf.mol")
    if positions is None:
        return jnp.asarray(position_integrals(scf.hf.SCF(mol)))
    return dipole_integrals_at(Movable(scf.hf.SCF(mol)), checked_positions(mol, positions))


def dipole(mol: Any, density: ArrayLike, positions: ArrayLike | None = None) -> Float[Array, "3"]:
    """The dipole moment of the nuclei and the electrons about the origin, in atomic units.

    Args:
        mol: A PySCF molecule.
        density: A solution's `value`.
        positions: In bohr, in place of the molecule's own.
    """
    require_instance("mol", mol, gto.Mole, "mf.mol")
    density = jnp.asarray(density)
    if density.shape not in ((mol.nao,) * 2, (2, mol.nao, mol.nao)):
        raise ValueError(
            f"The density has shape {density.shape}, but the basis {mol.nao} functions."
        )
    total = 2 * density if density.ndim == 2 else density.sum(0)
    electrons = jnp.sum(dipole_integrals(mol, positions) * total, axis=(1, 2))
    nuclei = jnp.asarray(mol.atom_coords() if positions is None else positions)
    return jnp.sum(mol.atom_charges()[:, None] * nuclei, axis=0) - electrons
