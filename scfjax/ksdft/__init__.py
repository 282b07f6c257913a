"""A plane-wave Kohn-Sham map: a real test bed for mixers, and no general DFT code.

From the outside in: `ground_state` iterates a `problem`. An `evaluation` takes a density to its
potential, with every band accurate or, in a solve, with `thrift`. `filling` takes that to a density
through the `eigensolver` and the `hamiltonian`, and `response` is its derivative. `batches` loops
over bands, and `sweep` over spins and k-points, as suits the devices.
"""

from ..planewave import System
from .evaluation import Bands
from .forces import forces_and_stress
from .ground_state import solve
from .preconditioners.defaults import LongWaves, equipped
from .preconditioners.dielectric import LDOS, Dielectric, Kerker
from .preconditioners.polarisable import Polarisable, Response
from .problem import Problem

__all__ = [
    "LDOS",
    "Bands",
    "Dielectric",
    "Kerker",
    "LongWaves",
    "Polarisable",
    "Problem",
    "Response",
    "System",
    "equipped",
    "forces_and_stress",
    "solve",
]
