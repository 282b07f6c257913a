"""Periodic cells on a grid: FFT operators, pseudopotentials, ions, exchange and correlation."""

from .density import Density
from .grid import Grid
from .ions import Ions, ions
from .norm_conserving import NormConserving
from .pseudopotentials import AbstractPseudopotential, AppelbaumHamann, GoodwinNeedsHeine, Tabulated
from .readers import PseudopotentialError, read_gth, read_norm_conserving, read_pseudopotential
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
