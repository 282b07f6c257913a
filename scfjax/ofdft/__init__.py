"""Orbital-free density functional theory: functionals, and minimisers for the density."""

from ..planewave import Density, System
from . import preconditioners
from .directions.auto import Auto
from .directions.base import Direction, Local, Neighbourhood
from .directions.conjugate_gradient import ConjugateGradient
from .directions.lbfgs import LBFGS
from .directions.truncated_newton import TruncatedNewton
from .forces import forces, stress
from .functional import Functional, Problem, problem
from .ground_state import minimise
from .kinetic import (
    HC,
    LKT,
    LMGP,
    LWT,
    MGP,
    TF,
    VW,
    WGC99,
    WT,
    XWM,
    AbstractKinetic,
    Enhancement,
    PauliGaussian,
    Perrot,
    RevHC,
    SmargiassiMadden,
    StabilisedWT,
    TFvW,
)
from .minimiser import AbstractMinimiser
from .search import AbstractSearch, Trial, Wolfe
from .sphere import evaluate
from .terms import AbstractTerm

__all__ = [
    "HC",
    "LKT",
    "LMGP",
    "LWT",
    "MGP",
    "XWM",
    "Enhancement",
    "PauliGaussian",
    "Perrot",
    "RevHC",
    "SmargiassiMadden",
    "StabilisedWT",
    "LBFGS",
    "TF",
    "VW",
    "WGC99",
    "WT",
    "AbstractKinetic",
    "AbstractMinimiser",
    "AbstractSearch",
    "AbstractTerm",
    "Auto",
    "ConjugateGradient",
    "Density",
    "Direction",
    "Functional",
    "Local",
    "Neighbourhood",
    "Problem",
    "System",
    "TFvW",
    "Trial",
    "TruncatedNewton",
    "Wolfe",
    "evaluate",
    "forces",
    "minimise",
    "preconditioners",
    "problem",
    "stress",
]
