"""The mean-field objects and settings that cannot be honoured. Each is refused by name."""

from typing import Any

import numpy as np
from pyscf import gto, scf

from .kinds import (
    has_screened_grid,
    is_a,
    is_periodic,
    is_smeared,
    is_standard,
    own_methods,
    refuse,
)

_REFUSED = {
    "GHF": "generalised spin orbitals",
    "DHF": "four-component spinors",
    "KSCF": "k-points (use the class for Γ alone)",
    "_CIAH_SOSCF": "the second-order wrapper (pass the object from before .newton())",
    "RKSpU": "DFT+U",
    "UKSpU": "DFT+U",
}


def require_supported(mf: Any) -> None:
    if not isinstance(mf, scf.hf.SCF):
        name = type(mf).__name__
        raise TypeError(f"Expected a PySCF mean-field object such as scf.RHF(mol), got {name}.")
    for name, reason in _REFUSED.items():
        if is_a(mf, name):
            refuse(mf, reason)
    if not (is_a(mf, "RHF") or is_a(mf, "UHF")):
        refuse(mf, "orbitals that are neither restricted nor unrestricted")
    if is_periodic(mf) and np.any(mf.kpt):
        refuse(mf, "a k-point other than Γ")
    if "get_occ" in vars(mf):
        refuse(mf, "its own get_occ")
    if not is_smeared(mf):
        return
    if mf.smearing_method.lower() != "fermi":
        refuse(mf, f"{mf.smearing_method} smearing (use method='fermi')")
    if mf.mu0 is not None:
        refuse(mf, "smearing at a fixed chemical potential (mu0)")
    if getattr(mf, "irrep_nelec", None):
        refuse(mf, "both smearing and irrep_nelec")


def require_standard_methods(mf: Any) -> None:
    """`solve` tests these at its solution, but a problem has none to test them at."""
    for method in ("get_occ", "get_fock"):
        if not is_standard(mf, method, "pyscf.solvent"):
            refuse(mf, f"its own {method}")
    if own := own_methods(mf) & {"eig", "make_rdm1"}:
        refuse(mf, f"its own {min(own)}")


def require_movable(mf: Any) -> None:
    """What was made for one geometry cannot follow the nuclei."""
    grids, fit = getattr(mf, "grids", None), getattr(mf, "with_df", None)
    integrals = None if mf._eri is None else np.ravel(mf._eri)
    own = own_methods(mf) - {"_eigh"}  # which only chooses the span
    causes = {
        "a periodic cell": is_periodic(mf),
        "`irrep_nelec`": getattr(mf, "irrep_nelec", None),
        f"its own {min(own, default='')}": own,
        "a `grids.cutoff` that puts steps into the energy": has_screened_grid(mf),
        "its own grid points": grids and grids.coords is not None and grids.atm_idx is None,
        "its own fitted integrals": getattr(fit, "_cderi", None) is not None and not fit.auxmol,  # pyright: ignore[reportOptionalMemberAccess]
        "its own `mol.enuc`": not is_periodic(mf)
        and abs(mf.mol.enuc - gto.mole.energy_nuc(mf.mol)) > 1e-10,
        "a frozen solvent": is_a(mf, "_Solvation") and mf.with_solvent.frozen,
    }
    _refuse_argument(mf, "positions", causes)
    if integrals is not None and not np.array_equal(integrals, mf.mol.intor("int2e", aosym="s8")):
        refuse(mf, "its own integrals (_eri), and so cannot take `positions`")


def require_replaceable_functional(mf: Any) -> None:
    if not hasattr(mf, "xc"):
        name = type(mf).__name__
        raise TypeError(f"`xc` needs the grid of a Kohn-Sham object, as dft.RKS(mol); got {name}.")
    own = own_methods(mf) & {"get_veff", "energy_elec", "energy_tot"}
    causes = {
        "a periodic cell": is_periodic(mf),
        "`nlc`": mf.nlc,
        "a `grids.cutoff` that only PySCF's own integration applies": has_screened_grid(mf),
        f"its own {min(own, default='')}": own,
    }
    _refuse_argument(mf, "xc", causes)


def _refuse_argument(mf: Any, argument: str, causes: dict[str, Any]) -> None:
    """For the first of the causes that holds."""
    for cause, holds in causes.items():
        if holds:
            refuse(mf, f"{cause}, and so cannot take `{argument}`")
