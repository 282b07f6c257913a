"""Solve a PySCF mean-field object with scfjax: RHF, UHF, ROHF, RKS, UKS and ROKS.

| Part | Job |
| --- | --- |
| `mean_field` | Read the object, and write results back to it |
| `energies`, `nuclei` | The parts of its energy, and how they change with the nuclei |
| `assembly`, `building` | Choose those parts, and build the `problem` |
| `solving`, `kernel` | `solve` it, also as the object's own `kernel()` |
| `path` | A scanner's past geometries, and their extrapolation |
| `smearing`, `spin` | What differs with Fermi-Dirac occupations; from restricted to unrestricted |
"""

from ...core.checks import needs_extra

with needs_extra("pyscf"):
    import pyscf as _pyscf

from .building import problem
from .energies.libxc import LibXC
from .kernel import trust_region
from .nuclei.dipoles import dipole, dipole_integrals
from .solving import solve
from .spin import unrestricted

__all__ = [
    "LibXC",
    "dipole",
    "dipole_integrals",
    "problem",
    "solve",
    "trust_region",
    "unrestricted",
]
