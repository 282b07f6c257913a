"""Trust-region solvers on density matrices, for Hartree-Fock and Kohn-Sham."""

from .accelerators import ADIIS, AbstractAccelerator, OptimalDamping, Pulay
from .auto import Auto
from .baselines import DIIS, ODA, TRRH, FixedPoint
from .dgtr import ODDGTR
from .energies import AbstractEnergy, FittedHartreeFock, PackedHartreeFock
from .ground_state import minimise
from .mean_field import MeanField
from .minimiser import AbstractMinimiser
from .problem import Problem, Smearing
from .search import Minimum, Search
from .thermal import ThermalMap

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
    "ThermalMap",
    "minimise",
]
