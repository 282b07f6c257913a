"""Periodic cells on a grid: FFT operators, pseudopotentials, ions, exchange and correlation."""

from .density import Density
from .grid import Grid
from .ions.potential import Ions, ions
from .pseudopotentials.local import (
    AbstractPseudopotential,
    AppelbaumHamann,
    GoodwinNeedsHeine,
    Tabulated,
)
from .pseudopotentials.norm_conserving import NormConserving
from .pseudopotentials.readers import (
    PseudopotentialError,
    read_gth,
    read_norm_conserving,
    read_pseudopotential,
)
from .system import System
from .units import BOHR, HARTREE
from .xc import lda, pbe

__all__ = [
    "BOHR",
    "HARTREE",
    "AbstractPseudopotential",
    "AppelbaumHamann",
    "Density",
    "GoodwinNeedsHeine",
    "Grid",
    "Ions",
    "NormConserving",
    "PseudopotentialError",
    "System",
    "Tabulated",
    "ions",
    "lda",
    "pbe",
    "read_gth",
    "read_norm_conserving",
    "read_pseudopotential",
]
