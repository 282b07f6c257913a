"""Trust-region solvers on density matrices, for Hartree-Fock and Kohn-Sham.

| Part | Job |
| --- | --- |
| `energies`, `orbitals` | E(D) and its Fock matrix; the idempotent D, and coordinates on them |
| `problem`, `symmetry` | What is to be minimised, and whether a field breaks its point group |
| `padding` | Different molecules in one batch |
| `minimiser` | The step that all solvers share: one Fock or response build, then a decision |
| `published`, `auto`, `search` | The papers' solvers; the default; a search over many minima |
| `warm_start` | What one solve hands to that of a nearby problem |
| `response`, `solution` | What a solve returns, and its derivatives |
| `thermal` | Fermi-Dirac occupations |
| `solve` | `minimise`, which joins them |
"""

from .auto import Auto, CoarseResponse
from .energies import AbstractEnergy, FittedHartreeFock, MeanField, PackedHartreeFock
from .minimiser import AbstractMinimiser
from .problem import Problem, Smearing
from .published.accelerators import ADIIS, AbstractAccelerator, OptimalDamping, Pulay
from .published.baselines import DIIS, ODA, TRRH, FixedPoint
from .published.dgtr import ODDGTR
from .search import Minimum, Search
from .solution import Solution
from .solve import minimise
from .thermal.map import ThermalMap

__all__ = [
    "ADIIS",
    "DIIS",
    "ODA",
    "ODDGTR",
    "TRRH",
    "AbstractAccelerator",
    "AbstractEnergy",
    "AbstractMinimiser",
    "Auto",
    "CoarseResponse",
    "FittedHartreeFock",
    "FixedPoint",
    "MeanField",
    "Minimum",
    "OptimalDamping",
    "PackedHartreeFock",
    "Problem",
    "Pulay",
    "Search",
    "Smearing",
    "Solution",
    "ThermalMap",
    "minimise",
]
