"""The independent part of the basis, by PySCF's own choice, so that the energies are its own."""

import itertools
from typing import Any

import numpy as np
from pyscf import dft, scf

from .kinds import (
    core_of,
    from_pyscf_density,
    has_own_potential,
    is_open,
    is_standard,
    own_methods,
    real_matrix,
    to_pyscf_density,
)

_ROUNDING = 1e-10  # of a potential, relative to its largest element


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
    core = core_of(mf) if is_standard(mf, "get_hcore", "pyscf.x2c") else scf.hf.get_hcore(mol)
    if has_own_potential(mf) or mf._eri is not None:
        core = core - _own_field(mf)  # so that it counts as an addition to the core
    return {
        "span": np.asarray(span),
        "irreps": irreps,
        "irrep_electrons": mf.irrep_nelec,
        "symmetric_core": core,
    }


def _own_field(mf: Any) -> np.ndarray:
    """What a user's methods or integrals add at a symmetric density, if that couples irreps."""
    plain = scf.uhf.UHF(mf.mol) if is_open(mf) else scf.hf.RHF(mf.mol)
    if hasattr(mf, "xc"):  # the same grids, since they are only roughly symmetric
        plain = (dft.uks.UKS if is_open(mf) else dft.rks.RKS)(mf.mol)
        plain.set(**{name: getattr(mf, name) for name in ("xc", "nlc", "grids", "nlcgrids")})
        plain._numint = mf._numint
    plain.max_memory = 0  # so that it stores no second copy of the integrals
    density = to_pyscf_density(mf, from_pyscf_density(mf, scf.hf.init_guess_by_minao(mf.mol)))
    own = real_matrix(mf, "a potential (get_veff)", mf.get_veff(mf.mol, density))
    added = own - np.asarray(plain.get_veff(mf.mol, density))
    between = (a.T @ added @ b for a, b in itertools.combinations(mf.mol.symm_orb, 2))
    return added * any(np.abs(block).max() > _ROUNDING * np.abs(own).max() for block in between)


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
