"""Test problems for mixers. Each has `residual(y, args)`, the map `fn(y, args)`, and `y0`.

`is_right(solution)` tells the wanted fixed point from the others, and `study` reads it.
"""

from .base import AbstractTestMap, AbstractTestProblem
from .decisions import MarketShares, Riccati, ValueIteration
from .equations import Bratu, Chandrasekhar, Noisy
from .linear_algebra import AlternatingProjections, LowRank, MarkovChain, PowerMethod
from .liquids import HardSpheres, PoissonBoltzmann
from .mean_field import (
    BCSGap,
    BetheLattice,
    CurieWeiss,
    GrossPitaevskii,
    HubbardRing,
    MaierSaupe,
    SpinGlass,
)
from .optimisation import BasisPursuit, DoubleWell, Lasso, TotalVariation
from .statistics import (
    BradleyTerry,
    ChannelCapacity,
    Extinction,
    GaussianMixture,
    GeometricMedian,
    PoissonMixture,
    Sinkhorn,
)

__all__ = [
    "AbstractTestMap",
    "AbstractTestProblem",
    "AlternatingProjections",
    "BCSGap",
    "BasisPursuit",
    "BetheLattice",
    "BradleyTerry",
    "Bratu",
    "Chandrasekhar",
    "ChannelCapacity",
    "CurieWeiss",
    "DoubleWell",
    "Extinction",
    "GaussianMixture",
    "GeometricMedian",
    "GrossPitaevskii",
    "HardSpheres",
    "HubbardRing",
    "Lasso",
    "LowRank",
    "MaierSaupe",
    "MarketShares",
    "MarkovChain",
    "Noisy",
    "PoissonBoltzmann",
    "PoissonMixture",
    "PowerMethod",
    "Riccati",
    "Sinkhorn",
    "SpinGlass",
    "TotalVariation",
    "ValueIteration",
]
