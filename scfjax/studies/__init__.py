"""Grids of hyperparameters over ensembles of problems, and the tuning of a solver on them."""

from .labelled import Study
from .sweep import study
from .tuning import Tuned, tune

__all__ = ["Study", "Tuned", "study", "tune"]
