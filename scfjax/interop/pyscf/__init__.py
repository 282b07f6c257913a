"""Solve a PySCF mean-field object with scfjax: RHF, UHF, ROHF, RKS, UKS and ROKS."""

from ...core.checks import needs_extra

with needs_extra("pyscf"):
    import pyscf as _pyscf

from .energies import INTEGRAL_MEMORY, PySCFEnergy, PySCFHartreeFock
from .kernel import trust_region
from .posing import problem
from .solving import solve
from .spin import unrestricted

__all__ = [
    "INTEGRAL_MEMORY",
    "PySCFEnergy",
    "PySCFHartreeFock",
    "problem",
    "solve",
    "trust_region",
    "unrestricted",
]
