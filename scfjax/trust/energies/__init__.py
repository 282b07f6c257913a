"""Energies of a density matrix: any function, Hartree-Fock, or Kohn-Sham on a `quadrature`."""

from .base import AbstractEnergy, FunctionEnergy, Matrices, occupancy
from .coarse import CoarseIntegrals
from .hartree_fock import FittedHartreeFock, PackedHartreeFock
from .mean_field import AbstractGridFunctional, Functional, Hybrid, MeanField, as_functional
from .quadrature import Quadrature, Sample
