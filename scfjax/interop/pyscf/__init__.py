"""Solve a PySCF mean-field object with scfjax: RHF, UHF, ROHF, RKS, UKS and ROKS.

`posing` makes the problem, and `energies` chooses its parts. Those in JAX come from `integrals`,
`grids` and `libxc`; those that PySCF builds, from `host` and `builder`. For moving nuclei there are
`one_electron`, `two_electron` and `partition`. `solving` and `kernel` fill the object in.
"""

from ...core.checks import needs_extra

with needs_extra("pyscf"):
    import pyscf as _pyscf

from .building import problem
from .energies.assembly import INTEGRAL_MEMORY
from .energies.host import PySCFEnergy, PySCFHartreeFock
from .energies.libxc import LibXC
from .kernel import trust_region
from .nuclei.dipoles import dipole, dipole_integrals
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
