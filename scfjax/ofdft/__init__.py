"""Orbital-free density functional theory: functionals, and minimisers for the density."""

# From the top down:
# ground_state.py, forces.py      `minimise`, and the forces and stress at its answer
# relaxation.py                   `relax`, which moves the atoms too
# derivatives.py                  The implicit derivatives of that answer
# minimisers/                     The step, and the directions that it can take
# search/, preconditioners/       How far to go, and models of the Hessian
# vacuum.py                       The start and the checks for a cell with vacuum
# sphere.py                       The constraint ∫φ² = N, and the energy's gradient on it
# functional.py                   The total energy, and the `Problem` that it makes of a system
# kinetic/, thermal.py, terms.py  Its terms

from typing import TYPE_CHECKING

from ..core.lazy import on_first_use
from ..planewave import Density, System
from . import preconditioners
from .forces import forces, stress
from .functional import Functional, Problem, problem
from .ground_state import Solution, minimise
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
from .minimisers.auto import Auto
from .minimisers.base import AbstractMinimiser, Direction, Neighbourhood
from .minimisers.conjugate_gradient import ConjugateGradient
from .minimisers.lbfgs import LBFGS
from .minimisers.truncated_newton import TruncatedNewton
from .relaxation import relax
from .search import AbstractSearch, Trial
from .sphere import evaluate
from .terms import AbstractTerm

if TYPE_CHECKING:
    from .search.optimistix import Wolfe
else:
    __getattr__, __dir__ = on_first_use(__name__, {"search.optimistix": ["Wolfe"]})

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
    "Neighbourhood",
    "Problem",
    "Solution",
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
    "relax",
    "stress",
]
