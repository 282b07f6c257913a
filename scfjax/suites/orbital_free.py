"""Orbital-free cells of Al and Si, with the built-in potentials and the LDA.

Solvers are ranked by FFTs, since a preconditioner can cost as many as an evaluation does.
"""

from typing import Any

import numpy as np
import optimistix as optx

from .. import ofdft
from ..planewave import BOHR, HARTREE
from .suite import EnergyCase, Suite, read_data

TOL = 1e-6
LIMIT = 500  # evaluations of the energy

Cell = tuple[ofdft.System, ofdft.AbstractKinetic]


def kinetic_functional(entry: dict[str, Any]) -> ofdft.AbstractKinetic:
    settings = dict(entry["kinetic"])
    if "reference_density_per_A3" in settings:
        settings["reference_density"] = settings.pop("reference_density_per_A3") * BOHR**3
    return getattr(ofdft, settings.pop("name"))(**settings)


def build(entry: dict[str, Any]) -> Cell:
    cell, positions = (np.divide(entry[name], BOHR) for name in ("cell", "positions"))
    system = ofdft.System(cell, positions, entry["symbols"], grid=entry["grid"])
    return system, kinetic_functional(entry)


def solve(problem: Cell, solver: Any) -> ofdft.Solution:
    return ofdft.minimise(*problem, solver, tol=TOL, max_steps=LIMIT, throw=False)


def _case(entry: dict[str, Any]) -> EnergyCase:
    tolerance = 1e-3 * entry["tolerance_meV_per_atom"] * len(entry["symbols"]) / HARTREE
    return EnergyCase.of(
        entry, build=build, energy=entry["energy_eV"] / HARTREE, tolerance=tolerance
    )


SUITE = Suite(
    cases={name: _case(entry) for name, entry in read_data("orbital_free").items()},
    solve=solve,
    family=(ofdft.AbstractMinimiser, optx.AbstractMinimiser),
    example="a minimiser of `ofdft` or optimistix, such as `ofdft.Auto()`",
    cost="num_ffts",
)
