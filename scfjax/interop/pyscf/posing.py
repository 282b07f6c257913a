"""A mean-field object as a `trust.Problem`."""

import contextlib
from typing import Any

import numpy as np

from ... import trust
from .energies import INTEGRAL_MEMORY, energy_of
from .kinds import (
    is_a,
    is_open,
    is_smeared,
    is_standard,
    our_density,
    real,
    refuse,
    require_supported,
)


def problem(mf: Any, *, integral_memory: float = INTEGRAL_MEMORY) -> trust.Problem:
    """The problem that `mf` describes, with the guess that `mf.init_guess` names.

    Args:
        mf: A PySCF mean-field object. It is not changed, but for what PySCF caches on it.
        integral_memory: Hartree-Fock runs wholly in JAX if its integrals take at most this many
            bytes: about 2K⁴ for K basis functions, or twice that for an open shell. Above it,
            and for Kohn-Sham, PySCF builds each Fock matrix.
    """
    require_supported(mf)
    if is_smeared(mf):
        refuse(mf, "smearing (use `solve`, or trust.ThermalMap on the object from before it)")
    # `solve` tests these at its solution. Here there is none to test them at.
    for method in ("get_occ", "get_fock"):
        if not is_standard(mf, method, "pyscf.solvent"):
            refuse(mf, f"its own {method}")
    return posed(mf, None, integral_memory)


def posed(mf: Any, dm0: Any, integral_memory: float) -> trust.Problem:
    mf.build()
    overlap = real(mf, "an overlap (get_ovlp)", mf.get_ovlp())
    energy, electrons = energy_of(mf, integral_memory), _electrons(mf)
    guess = np.asarray(mf.get_init_guess(key=mf.init_guess) if dm0 is None else dm0)
    if guess.shape not in (overlap.shape, (2, *overlap.shape)):
        raise ValueError(f"The density has shape {guess.shape}, but the basis {overlap.shape}.")
    return trust.Problem(
        overlap,
        electrons,
        energy,
        shared_orbitals=is_a(mf, "ROHF"),
        guess=our_density(mf, guess),
        float64=True,
        sites=_atoms(mf.mol, len(overlap)),
        **_basis(mf, overlap),
    )


def _electrons(mf: Any) -> Any:
    if is_open(mf):
        return tuple(map(int, mf.nelec))
    if is_smeared(mf):  # the thermal map sets the true number
        return int(mf.mol.nelectron + mf.mol.nelectron % 2)
    if mf.mol.spin != 0:
        raise ValueError(f"{type(mf).__name__} needs spin 0, and this has {mf.mol.spin}. Use ROHF.")
    return int(mf.mol.nelectron)


def _atoms(mol: Any, size: int) -> Any:
    """The atom of each basis function; None for a model Hamiltonian."""
    if mol.natm == 0 or mol.nao != size:
        return None
    first, last = mol.aoslice_by_atom()[:, 2:].T
    return np.repeat(np.arange(mol.natm), last - first)


def _basis(mf: Any, overlap: np.ndarray) -> dict[str, Any]:
    """PySCF's own choice of the independent functions, so that the energies are its energies."""
    span: Any = getattr(mf, "check_linear_dependency", lambda _: None)(overlap)
    if not hasattr(mf, "irrep_nelec"):
        return {"span": span}
    mol = mf.mol
    if getattr(span, "orbsym", None) is None:
        span = np.hstack(mol.symm_orb)
        ids = np.repeat(mol.irrep_id, [block.shape[1] for block in mol.symm_orb])
    else:
        ids = span.orbsym
    names = dict(zip(mol.irrep_id, mol.irrep_name, strict=True))
    irreps = [names[number] for number in ids]
    return {"span": np.asarray(span), "irreps": irreps, "irrep_electrons": mf.irrep_nelec}


def other_guesses(mf: Any) -> list[np.ndarray]:
    """For a search, which adds the core guess by itself."""
    guesses = []
    for key in ("minao", "huckel"):
        if mf.mol.natm and key != str(mf.init_guess):
            # Hückel's fails for many ECPs, bases and symmetries, each in its own way.
            with contextlib.suppress(Exception):
                guesses.append(our_density(mf, mf.get_init_guess(key=key)))
    return guesses
