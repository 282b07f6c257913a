"""Solve a PySCF mean-field object with scfjax: RHF, UHF, ROHF, RKS, UKS and ROKS."""

from ...core.checks import needs_extra

with needs_extra("pyscf"):
    import pyscf as _pyscf

from .dipoles import dipole, dipole_integrals
from .energies import INTEGRAL_MEMORY
from .host import PySCFEnergy, PySCFHartreeFock
from .kernel import trust_region
from .libxc import LibXC
from .posing import problem
from .solving import solve
from .spin import unrestricted

__all__ = [
    "INTEGRAL_MEMORY",
    "LibXC",
    "PySCFEnergy",
    "PySCFHartreeFock",
    "dipole",
    "dipole_integrals",
    "problem",
    "solve",
    "trust_region",
    "unrestricted",
]
