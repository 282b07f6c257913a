"""Kohn-Sham solids for mixers, with GTH potentials, the LDA and the crystal's symmetry.

The settings are far from converged, which keeps a solve cheap. Many cases share a grid, and so
a compilation. In the data, lengths are in Å and energies in Hartree. A k-mesh is
through Γ if `gamma` says so, and otherwise Monkhorst and Pack's.
"""

from typing import Any

import numpy as np

from .. import ksdft, mixers
from ..planewave import BOHR
from .suite import EnergyCase, Suite, read_data

ENERGY_TOL = 5e-10  # Hartree, on the estimate that is Quantum ESPRESSO's too
LIMIT = 60


def build(entry: dict[str, Any]) -> ksdft.Problem:
    system = ksdft.System(
        np.divide(entry["cell"], BOHR),
        np.divide(entry["positions"], BOHR),
        entry["symbols"],
        entry["pseudopotentials"],
        grid=entry["grid"],
    )
    return ksdft.Problem(
        system,
        cutoff=entry["cutoff"],
        kpoints={"size": entry["kpoints"], "gamma": entry["gamma"] or None},
        temperature=entry["temperature"],
        initial_magnetisation=entry["initial_moments"],
        num_bands=entry["num_bands"],
        symmetry=True,
    )


def solve(problem: ksdft.Problem, mixer: mixers.AbstractMixer) -> ksdft.Solution:
    return ksdft.solve(problem, mixer, tol=0.0, energy_tol=ENERGY_TOL, max_steps=LIMIT, throw=False)


SUITE = Suite(
    cases={
        name: EnergyCase.of(entry, build=build, energy=entry["energy"], tolerance=2e-5)
        for name, entry in read_data("solids").items()
    },
    solve=solve,
    family=(mixers.AbstractMixer,),
    example="a mixer, such as `mixers.Auto()`",
)
