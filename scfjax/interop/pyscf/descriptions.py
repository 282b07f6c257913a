"""A mean-field object from plain data, as `scfjax.suites` stores it."""

from collections.abc import Mapping
from typing import Any

from pyscf import dft, gto, scf

from ...core.checks import needs_extra


def build_mean_field(entry: Mapping[str, Any]) -> Any:
    """The keys are those of `gto.M`, then `method`, `init_guess`, and `xc` for Kohn-Sham."""
    if "Ahlrichs VDZ" in str(entry["basis"]):
        with needs_extra("suites"):
            import basis_set_exchange  # noqa: F401, where PySCF finds that basis
    mol = gto.M(verbose=0, **{key: entry[key] for key in ("atom", "basis", "charge", "spin")})
    if "xc" in entry:
        mf = getattr(dft, entry["method"])(mol, xc=entry["xc"])
    else:
        mf = getattr(scf, entry["method"])(mol)
    return mf.set(init_guess=entry["init_guess"])
