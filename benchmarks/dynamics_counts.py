"""Evaluations a step in dynamics near 1000 K, with the errors that they leave, beside the release.

The errors are against the same dynamics at a far lower tolerance. An argument, such as `OFDFT`,
chooses the cases with that in their name.
"""

import json
import os
import subprocess
import sys

import numpy as np
from ase import units
from ase.build import bulk
from ase.md.velocitydistribution import thermalize_momenta
from ase.md.verlet import VelocityVerlet
from common import CACHE, publish, released_package

from scfjax import ofdft
from scfjax.interop.ase import OFDFT, KohnSham

MESH = (2, 2, 2)
ORBITAL_FREE = OFDFT, {"kinetic": ofdft.WT(), "grid": (24, 24, 24)}
KOHN_SHAM = KohnSham, {"orbital_cutoff": 150, "kpts": MESH, "xc": "LDA", "symmetry": False}, 1e-4
CASES = {
    "`OFDFT`, Al₃₂": (bulk("Al", a=4.03, cubic=True).repeat(2), *ORBITAL_FREE, 1e-6),
    "`OFDFT`, Al₃₂, no `tol`": (bulk("Al", a=4.03, cubic=True).repeat(2), *ORBITAL_FREE, None),
    "`KohnSham`, Si₈": (bulk("Si", cubic=True), *KOHN_SHAM),
    "`KohnSham`, Al₄": (bulk("Al", a=4.03, cubic=True), *KOHN_SHAM),
}
STEPS, SETTLED = 20, 5


def dynamics(crystal, calculator, settings, tol):
    """The evaluations, the total energy of an atom and the forces at each step."""
    atoms, steps = crystal.copy(), []
    atoms.calc = calculator(**settings, tol=tol)
    # Half of the kinetic energy turns into potential energy.
    thermalize_momenta(atoms, 2000, rng=np.random.default_rng(0))
    for _ in VelocityVerlet(atoms, 2 * units.fs).irun(STEPS):
        energy = atoms.get_potential_energy(force_consistent=True) + atoms.get_kinetic_energy()
        count = int(atoms.calc.solution.stats["num_evals"])
        steps.append((count, energy / len(atoms), atoms.get_forces().tolist()))
    return list(zip(*steps, strict=True))


def row(name, now, before):
    *case, tol = CASES[name]
    _, energies, forces = dynamics(*case, (tol or 1e-6) / 100)
    runs = now, before
    counts = (f"{np.mean(run[0][SETTLED:]):.1f}" for run in runs)
    errors = (f"{1e3 * abs(np.subtract(run[2], forces)).max():.2f}" for run in runs)
    drifts = (f"{1e6 * abs(np.subtract(run[1], energies)).max():.2f}" for run in runs)
    return [name, f"{tol:g}" if tol else "", *counts, *errors, *drifts]


chosen = next((word for word in sys.argv[1:] if word != "--released"), "")
found = {name: dynamics(*case) for name, case in CASES.items() if chosen in name}
if "--released" in sys.argv:
    print(json.dumps(found))
else:
    environment = os.environ | {"PYTHONPATH": released_package()}
    command = [sys.executable, os.path.abspath(__file__), "--released", chosen]
    released = json.loads(subprocess.check_output(command, env=environment, cwd=CACHE.name))
    names = "Evaluations", "Forces' error (meV/Å)", "Drift (μeV/atom)"
    header = ["Case", "`tol`", *(name + when for name in names for when in ("", " in 0.2.0"))]
    publish("steps", header, (row(name, found[name], released[name]) for name in found))
