"""Large cells with vacuum, after Tables 6 and 7 of Hung, Huang and Carter (2012).

    python benchmarks/ofdft_vacuum.py [wire] [crack]

`ofdft.Auto()` beside truncated Newton with no preconditioner, from the same overlapping atoms to
a potential norm of 1e-6. The latter would run for hours, so it is stopped once it has used five
times the FFTs of the former.
"""

import sys

import jax
import numpy as np
from ase.build import fcc110, fcc111
from common import aluminium_file, publish

from scfjax import ofdft
from scfjax.interop.ase import system

jax.config.update("jax_enable_x64", True)
A = 3.97


def wire():
    """1 nm across, along [111], stretched by 2%, in the paper's 19 × 20 Å of cross-section."""
    period = fcc111("Al", (12, 12, 3), a=A, orthogonal=True, periodic=True)
    period.positions[:, :2] -= period.positions[12 * 6 + 6, :2]
    period = period[np.linalg.norm(period.positions[:, :2], axis=1) < 4.5]
    period.set_cell([19, 20, A * 3**0.5])
    atoms = period.repeat((1, 1, round(1000 / len(period))))
    atoms.set_cell(atoms.cell * [1, 1, 1.02], scale_atoms=True)
    atoms.rattle(0.05)
    return atoms


def crack():
    """A plate one [110] period thick, with an edge crack opened by the mode I displacements."""
    atoms = fcc110("Al", (27, 1, 80), a=A, periodic=True)
    x, _, z = (atoms.positions - atoms.positions.mean(0)).T
    r, half = np.hypot(x, z), np.arctan2(z, x) / 2
    size = 0.2 * np.sqrt(r) * (1.6 - np.cos(2 * half))
    atoms.positions += np.transpose([size * np.cos(half), 0 * r, size * np.sin(half)])
    atoms.center(vacuum=5, axis=(0, 2))
    return atoms


def run(problem, solver, budget):
    state = solver.init(problem, ofdft.Auto().start(problem)[0], tol=1e-6)
    while state.status.running and state.status.counts["num_ffts"] < budget:
        state = solver.step(problem, state)
    return state.status


def rows(name):
    atoms = {"wire": wire, "crack": crack}[name]()
    kinetic = ofdft.WGC99(reference_density=0.02844, vacuum_damping=True)
    problem = ofdft.problem(system(atoms, {"Al": aluminium_file()}), kinetic)
    budget = np.inf
    for label, solver in {"Auto": ofdft.Auto(), "Newton": ofdft.TruncatedNewton(None)}.items():
        status = run(problem, solver, budget)
        counts, metrics = status.counts, status.metrics
        budget = 5 * counts["num_ffts"]
        evaluations = "" if status.running else counts["num_evals"]  # none, if it was cut short
        cost = evaluations, round(float(counts["num_ffts"]))
        reached = f"{metrics['residual_norm']:.1e}", f"{metrics['energy']:.6f}"
        yield [f"{name.title()}, {label}", len(atoms), str(problem.shape), *cost, *reached]


header = ["Cell", "Atoms", "Grid", "Evaluations", "FFTs", "Potential norm", "Energy (Ha)"]
publish("cells", header, (row for name in sys.argv[1:] or ("wire", "crack") for row in rows(name)))
