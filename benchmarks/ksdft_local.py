"""Iterations of the default on aluminium with a local potential, to an energy within 1e-9 Ry."""

from pathlib import Path

import jax
import numpy as np
from ase.build import bulk
from common import aluminium_file, publish, structure

from scfjax import ksdft
from scfjax.interop.ase import system
from scfjax.planewave import HARTREE

jax.config.update("jax_enable_x64", True)
# The k-points, and the bands. The long slab has as few as in Quantum ESPRESSO's stored runs.
CELLS = {
    "primitive": ((4, 4, 4), None),
    "al4-slab": ((2, 2, 1), None),
    "al16-slab": ((2, 2, 1), 29),
}


def row(name):
    kpoints, bands = CELLS[name]
    atoms = bulk("Al", a=3.97) if name == "primitive" else structure(name)
    solid = system(atoms, {"Al": Path(aluminium_file()).with_suffix(".upf")}, cutoff=24 * HARTREE)
    problem = ksdft.Problem(solid, cutoff=6, kpoints=kpoints, temperature=0.01, num_bands=bands)
    sol = ksdft.solve(problem, tol=1e-7, throw=bands is None)
    errors = 2 * np.abs(sol.history["energy"][: sol.stats["num_steps"]] - sol.energy)
    return name, len(atoms), np.flatnonzero(errors > 1e-9)[-1] + 2


publish("cells", ["Cell", "Atoms", "Iterations"], map(row, CELLS))
