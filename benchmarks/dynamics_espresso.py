"""SCF iterations a step in dynamics near 1000 K, beside Quantum ESPRESSO's extrapolation."""

import espresso_paths
import numpy as np
from ase import units
from ase.build import bulk
from ase.md.velocitydistribution import Stationary, thermalize_momenta
from ase.md.verlet import VelocityVerlet
from common import publish

from scfjax.interop.ase import KohnSham

CASES = {"Si₈": bulk("Si", cubic=True), "Al₄": bulk("Al", a=4.03, cubic=True)}
CUTOFF, MESH, STEP = 150, (2, 2, 2), 2 * units.fs
THRESHOLD = 1e-8  # Rydberg
STEPS, SETTLED = 20, 5
TIME_UNIT = 2 * units._aut * units.second  # pw.x's


def espresso(atoms, problem):
    speeds = atoms.get_velocities() / units.Bohr * TIME_UNIT
    cards = [
        " ".join(map(str, [symbol, *v])) for symbol, v in zip(atoms.symbols, speeds, strict=True)
    ]
    ions = dict.fromkeys(("pot_extrapolation", "wfc_extrapolation"), "second_order")
    return espresso_paths.run(
        atoms,
        problem,
        CUTOFF / units.Hartree,
        MESH,
        ["ATOMIC_VELOCITIES", *cards],
        control={"calculation": "md", "dt": STEP / TIME_UNIT, "nstep": STEPS + 1},
        electrons={"conv_thr": THRESHOLD},
        ions=ions | {"ion_velocities": "from_input"},
    )[0]


def row(name):
    start = CASES[name].copy()
    thermalize_momenta(start, 2000, rng=np.random.default_rng(0))
    Stationary(start)  # as pw.x would
    atoms = start.copy()
    settings = {"orbital_cutoff": CUTOFF, "kpts": MESH, "xc": "LDA"}
    atoms.calc = KohnSham(**settings, energy_tol=THRESHOLD * units.Ry)
    ours = [atoms.calc.get_number_of_iterations() for _ in VelocityVerlet(atoms, STEP).irun(STEPS)]
    theirs = espresso(start, atoms.calc.problem)
    forces = theirs[STEPS].forces * units.Hartree / units.Bohr
    means = (f"{np.mean(x[SETTLED:]):.1f}" for x in (ours, [step.iterations for step in theirs]))
    return name, *means, f"{1e3 * abs(atoms.get_forces() - forces).max():.1f}"


header = ["Case", "`KohnSham`", "pw.x", "Last forces differ by (meV/Å)"]
publish("steps", header, map(row, CASES))
