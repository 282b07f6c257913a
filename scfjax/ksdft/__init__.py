"""A plane-wave Kohn-Sham map: a real test bed for mixers, and no general DFT code.

Start with `cycle.py`. Its one function takes a density through the stages `potential`,
`hamiltonian`, `bands`, `occupations` and `density`, and `response` gives its derivative. `scf`
repeats that cycle with a mixer and one of the `preconditioners`, from a `guess`, and `postprocess`
reads forces and moments off the result and its `energy`. `relaxation` moves the atoms too. The
defaults' networks are in `learned`.

Users build a `problem`. The stages see only its data, the `model`, whose plane waves, k-points and
symmetry are in `basis`. `padding` gives different models one layout.
"""

from ..planewave import System
from .bands.output import Bands
from .guess.learned import Bonding
from .guess.superposition import overlapping_atoms
from .learned import Network
from .postprocess.forces import forces_and_stress
from .preconditioners.binding import AbstractOnGrid
from .preconditioners.defaults import LongWaves, equipped
from .preconditioners.dielectric import LDOS, AbstractScreening, Dielectric, Kerker
from .preconditioners.polarisable import Polarisable, Response
from .problem import Problem
from .relaxation.msr1a import MSR1a
from .relaxation.solve import relax
from .scf.solve import Solution, solve

__all__ = [
    "LDOS",
    "AbstractOnGrid",
    "AbstractScreening",
    "Bands",
    "Bonding",
    "Dielectric",
    "Kerker",
    "LongWaves",
    "MSR1a",
    "Network",
    "Polarisable",
    "Problem",
    "Response",
    "Solution",
    "System",
    "equipped",
    "forces_and_stress",
    "overlapping_atoms",
    "relax",
    "solve",
]
