"""Check a solution against PySCF's own methods, and leave it on the mean-field object."""

from typing import Any, NamedTuple

import numpy as np
from pyscf import lib, scf

from .fock_builder import FockBuilder
from .kinds import is_a, is_standard, refuse, to_pyscf_density


class MolecularOrbitals(NamedTuple):
    """By PySCF's names."""

    mo_energy: Any
    mo_coeff: Any
    mo_occ: Any

    @classmethod
    def of(cls, mf: Any, outputs: dict[str, Any]) -> "MolecularOrbitals":
        """From a solution's properties."""
        levels, orbitals = np.array(outputs["orbital_energies"]), np.array(outputs["orbitals"])
        if is_a(mf, "ROHF"):
            up, down = np.einsum(
                "pi,spq,qi->si", orbitals, outputs["fock"], orbitals, optimize=True
            )
            levels = lib.tag_array(levels, mo_ea=up, mo_eb=down)
        return cls(levels, orbitals, np.array(outputs["occupations"]))


def require_same_problem(
    builder: FockBuilder, density: Any, energy: float, found: MolecularOrbitals
) -> None:
    """Refuse, by name, any method of the object that disagrees with what was solved.

    A subclass can change the problem in many places. This catches the effect, wherever it is.
    It also fills in `scf_summary`.
    """
    mf, potential = builder.mf, builder.potential(density)
    if is_a(mf, "_Solvation"):  # it may still hold a rejected trial's
        mf.with_solvent.e, mf.with_solvent.v = potential.e_solvent, potential.v_solvent
    matrix, overlap = to_pyscf_density(mf, density), mf.get_ovlp()
    # In a nearly dependent basis the elements of D are large, and their products cancel.
    rounding = 1e-10 * abs(energy) + np.finfo(float).eps * np.abs(matrix).sum() ** 2
    if abs(builder.energy(density) - energy) > 1e-7 + rounding:
        refuse(mf, "an energy (energy_tot) that its integrals do not give; try integral_memory=0")
    fock = mf.get_fock(builder.core, overlap, potential, matrix)
    per_spin = (fock.focka, fock.fockb) if hasattr(fock, "focka") else fock
    if not _close(per_spin, builder.fock(potential), 1e-8):
        refuse(mf, "its own get_fock")
    occupations = mf.get_occ(found.mo_energy, found.mo_coeff)
    checks = {
        "get_occ": lambda: _close(occupations, found.mo_occ, 1e-8),
        "make_rdm1": lambda: _close(mf.make_rdm1(found.mo_coeff, found.mo_occ), matrix, 1e-6),
        "eig": lambda: _close(np.sort(mf.eig(fock, overlap)[0]), np.sort(found.mo_energy), 1e-3),
    }
    for method, agrees in checks.items():
        is_own = not is_standard(mf, method) or (method == "eig" and "_eigh" in vars(mf))
        if is_own and not agrees():
            refuse(mf, f"its own {method}")


def _close(a: Any, b: Any, tolerance: float) -> bool:
    return np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=tolerance, atol=tolerance)


def fill_in(
    builder: FockBuilder, converged: bool, energy: float, found: MolecularOrbitals, cycles: int
) -> None:
    mf = builder.mf
    mf.converged, mf.e_tot, mf.cycles = converged, energy, cycles
    mf.mo_energy, mf.mo_coeff, mf.mo_occ = _of_the_core(builder, energy) or found
    if mf.chkfile:
        scf.chkfile.dump_scf(mf.mol, mf.chkfile, energy, mf.mo_energy, mf.mo_coeff, mf.mo_occ)
    mf.post_kernel(
        {"mf": mf, "mol": mf.mol, "scf_conv": converged, "e_tot": energy} | found._asdict()
    )
    mf._finalize()  # the closing line, and the labels of the irreps


def _of_the_core(builder: FockBuilder, energy: float) -> MolecularOrbitals | None:
    """One electron feels no other, so PySCF takes its empty levels from the core Hamiltonian."""
    mf, core = builder.mf, builder.core
    if not is_a(mf, "HF1e"):
        return None
    twice = is_a(mf, "UHF") and core.ndim == 2
    levels, orbitals = mf.eig((core, core) if twice else core, mf.get_ovlp())
    occupations = mf.get_occ(levels, orbitals)
    same_state = abs(np.sum(np.multiply(levels, occupations)) + mf.energy_nuc() - energy) < 1e-7
    return MolecularOrbitals(levels, orbitals, occupations) if same_state else None
