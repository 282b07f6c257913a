"""The independent part of the basis, by PySCF's own choice, so that the energies are its own."""

from typing import Any

import numpy as np
from pyscf import scf

from .kinds import is_standard, own_methods, real


def span_and_irreps(mf: Any, overlap: np.ndarray) -> dict[str, Any]:
    """The arguments of `trust.Problem` that describe the basis."""
    if "_eigh" in own_methods(mf):
        span: Any = _kept_by_eigensolver(mf, overlap)
    else:
        span = getattr(mf, "check_linear_dependency", lambda _: None)(overlap)
    if not hasattr(mf, "irrep_nelec"):
        return {"span": span}
    mol = mf.mol
    if (ids := getattr(span, "orbsym", None)) is None:
        blocks = [
            block @ _kept_by_eigensolver(mf, block.T @ overlap @ block) for block in mol.symm_orb
        ]
        span, ids = np.hstack(blocks), np.repeat(mol.irrep_id, [block.shape[1] for block in blocks])
    names = dict(zip(mol.irrep_id, mol.irrep_name, strict=True))
    irreps = [names[number] for number in ids]
    # An own `get_hcore`, or point charges, may add a field.
    core = mf.get_hcore() if is_standard(mf, "get_hcore", "pyscf.x2c") else scf.hf.get_hcore(mol)
    return {
        "span": np.asarray(span),
        "irreps": irreps,
        "irrep_electrons": mf.irrep_nelec,
        "symmetric_core": real(mf, "a core Hamiltonian (get_hcore)", core),
    }


def span_for_every_geometry(mf: Any) -> np.ndarray:
    """A span that changed with the nuclei would put steps into the energy."""
    overlap = mf.get_ovlp()
    if "_eigh" in own_methods(mf):
        span = _kept_by_eigensolver(mf, overlap)
    else:
        span = getattr(scf.hf, "check_linear_dependency", lambda _: overlap)(overlap)
    return np.asarray(span) if span.shape != overlap.shape else np.eye(len(overlap))


def _kept_by_eigensolver(mf: Any, overlap: np.ndarray) -> np.ndarray:
    """`remove_linear_dep_` leaves its choice on the object as an eigensolver."""
    return np.asarray(scf.hf.SCF.eig(mf, np.eye(len(overlap)), overlap)[1])
