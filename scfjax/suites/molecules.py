"""Molecules with many stationary points, or on which DIIS does not converge.

The reference is the lowest energy that PySCF reached from any of several starts.
"""

from typing import Any

from .. import trust
from ..interop import pyscf
from ..interop.pyscf.descriptions import build_mean_field
from .suite import EnergyCase, Suite, read_data

TOL = 1e-5
LIMIT = 500  # builds of the Fock matrix or of its response


def build(entry: dict[str, Any]) -> trust.Problem:
    return pyscf.problem(build_mean_field(entry))


def solve(problem: trust.Problem, solver: trust.AbstractMinimiser) -> trust.Solution:
    return trust.minimise(problem, solver, tol=TOL, max_steps=LIMIT, throw=False)


SUITE = Suite(
    cases={
        name: EnergyCase.of(entry, build=build, energy=entry["lowest_known_energy"], tolerance=2e-5)
        for name, entry in read_data("molecules").items()
    },
    solve=solve,
    family=(trust.AbstractMinimiser,),
    example="a solver of `trust`, such as `trust.Auto()`",
)
