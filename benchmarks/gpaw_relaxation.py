"""SCF iterations for each move of a relaxation in GPAW: `Mixer()` beside GPAW's default, `msr1`.

python benchmarks/gpaw_relaxation.py [slab ...]

BFGS relaxes a rattled slab with the forces of `msr1`, and `Mixer()` then solves the same
geometries. All other settings are alike, and the tolerances are GPAW's defaults.
"""

import sys
import time

import numpy as np
from ase.build import bcc110, fcc111
from ase.optimize import BFGS
from common import publish
from gpaw import GPAW, PW, FermiDirac

from scfjax.interop.gpaw import Mixer

RATTLE, FORCE = 0.05, 0.02  # Å, eV/Å
# Atoms, cutoff in eV, k-mesh.
SLABS = {
    "Al(111), 12 atoms": (fcc111("Al", (2, 2, 3), vacuum=4, periodic=True), 200, (2, 2, 1)),
    "Na(110), 8 atoms": (bcc110("Na", (2, 2, 2), vacuum=4, periodic=True), 150, (2, 2, 1)),
    "Ag(111), 4 atoms": (fcc111("Ag", (1, 1, 4), vacuum=4, periodic=True), 300, (4, 4, 1)),
}


def prepare(name, mixer):
    atoms, cutoff, kpts = SLABS[name]
    atoms = atoms.copy()
    atoms.rattle(RATTLE, seed=0)
    atoms.calc = GPAW(
        mode=PW(cutoff),
        kpts=kpts,
        occupations=FermiDirac(0.1),
        symmetry={"point_group": False},
        mixer=mixer,
        txt=None,
    )
    return atoms


def measure(atoms):
    return {
        "positions": atoms.get_positions(),
        "forces": atoms.get_forces(),
        "energy": atoms.get_potential_energy(),
        "iterations": atoms.calc.get_number_of_iterations(),
        "clock": time.perf_counter(),
    }


def row(name):
    atoms = prepare(name, "msr1")
    theirs = [measure(atoms) for _ in BFGS(atoms, logfile=None).irun(FORCE)]
    atoms, ours = prepare(name, Mixer()), []
    for point in theirs:
        atoms.positions = point["positions"]
        ours.append(measure(atoms))
    ours, theirs = (
        {key: np.array([x[key] for x in run]) for key in run[0]} for run in (ours, theirs)
    )
    print(name, ours["iterations"], theirs["iterations"], file=sys.stderr)
    counts = [run["iterations"][1:].mean() for run in (ours, theirs)]
    return [
        name,
        len(ours["clock"]) - 1,
        *(f"{count:.1f}" for count in counts),
        f"{counts[0] / counts[1]:.2f}",
        f"{np.ptp(ours['clock']) / np.ptp(theirs['clock']):.2f}",
        f"{abs(ours['forces'] - theirs['forces']).max():.0e}",
        f"{ours['energy'][-1] - theirs['energy'][-1]:+.0e}",
    ]


HEADER = ["Slab", "Moves", "`Mixer()`", "`msr1`", "Ratio", "Ratio of times"]
HEADER += ["Forces differ by (eV/Å)", "Last energy over msr1's (eV)"]
publish("slabs", HEADER, map(row, sys.argv[1:] or SLABS))
