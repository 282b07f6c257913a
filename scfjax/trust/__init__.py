"""Trust-region solvers on density matrices, for Hartree-Fock and Kohn-Sham."""

from .auto import Auto
from .energies.base import AbstractEnergy, FittedHartreeFock, PackedHartreeFock
from .energies.mean_field import MeanField
from .ground_state import minimise
from .minimiser import AbstractMinimiser
from .problem import Problem, Smearing
from .published.accelerators import ADIIS, AbstractAccelerator, OptimalDamping, Pulay
from .published.baselines import DIIS, ODA, TRRH, FixedPoint
from .published.dgtr import ODDGTR
from .search import Minimum, Search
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
