"""Periodic cells on a grid: what orbital-free and Kohn-Sham solids share."""

# system.py          Atoms in a cell, with their pseudopotentials and a grid
# grid/              The grid, and the operators that FFTs give on it
# pseudopotentials/  Local and norm-conserving potentials, and their files
# ions/              The ions' potential, and their Ewald energy
# density.py         A density, and the fields that derive from it
# xc.py              Exchange and correlation
# lindhard.py        The response of the uniform gas
# extrapolation.py   Weights for the solutions at past geometries
# relaxation/        Moving the atoms and the cell to a minimum
# padding/           Different systems in arrays of one layout

from . import lindhard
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
from .pseudopotentials.readers import PseudopotentialError, read_gth, read_norm_conserving
from .relaxation.solve import Relaxed
from .system import System, common_grid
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
    "Relaxed",
    "System",
    "Tabulated",
    "common_grid",
    "ions",
    "lda",
    "lindhard",
    "pbe",
    "read_gth",
    "read_norm_conserving",
]
