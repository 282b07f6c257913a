"""SCF iterations to relax a slab, a defect and a molecule, beside Quantum ESPRESSO's BFGS.

Arguments choose cases by a word of their names.
"""

import sys

import espresso_paths
import jax
import numpy as np
from ase.build import add_adsorbate, bulk, fcc100, molecule
from ase.constraints import FixAtoms
from common import publish

from scfjax import ksdft
from scfjax.planewave import BOHR, HARTREE
from tests.solids import small

jax.config.update("jax_enable_x64", True)

TOL = 0.01 * BOHR / HARTREE


def slab():
    atoms = fcc100("Al", (2, 2, 3), a=4.0, vacuum=5.0, periodic=True)
    add_adsorbate(atoms, "Si", 2.0, "hollow")
    return atoms, [0, 1, 2, 3], 6.0, (2, 2, 1), 0.01


def defect():
    atoms = bulk("Si", a=5.4, cubic=True)
    atoms[0].symbol = "P"
    return atoms, [], 7.0, (3, 3, 3), 0.005


def methanal():
    atoms = molecule("H2CO", cell=[7.5] * 3, pbc=True)
    atoms.center()
    return atoms, [], 30.0, (1, 1, 1), 0.002


CASES = {"Si on an Al(100) slab": slab, "A P defect in Si": defect, "A molecule, H₂CO": methanal}


def espresso(atoms, problem, fixed, cutoff, kpoints):
    """Its iterations, moves and energy, up to the first geometry whose forces are small enough."""
    control = {"calculation": "relax", "forc_conv_thr": 2 * TOL / 3**0.5, "nstep": 100}
    electrons = {"mixing_mode": "local-TF" if fixed else "plain"}
    atoms.set_constraint(FixAtoms(fixed))
    steps, _ = espresso_paths.run(
        atoms, problem, cutoff, kpoints, control=control, electrons=electrons, ions={}
    )
    forces = [np.linalg.norm(np.delete(step.forces, fixed, 0), axis=1).max() for step in steps]
    moves = np.flatnonzero(np.less_equal(forces, TOL))[0]
    return sum(step.iterations for step in steps[: moves + 1]), int(moves), steps[moves].energy


def row(name):
    atoms, fixed, cutoff, kpoints, temperature = CASES[name]()
    atoms.rattle(0.05, seed=0)
    problem = small(atoms, cutoff, kpoints=kpoints, temperature=temperature)
    nested, together = (
        ksdft.relax(problem, mixer, fixed=fixed, tol=TOL, throw=False, max_steps=100)
        for mixer in (None, ksdft.MSR1a())
    )
    iterations, moves, energy = espresso(atoms, problem, fixed, cutoff, kpoints)
    counts = [int(x.stats["num_evals"]) if x.converged else "no" for x in (nested, together)]
    differences = [f"{1e3 * HARTREE * (x.energy - energy):+.2f}" for x in (nested, together)]
    return name, *counts, iterations, int(nested.stats["num_moves"]), moves, *differences


header = ["Case", "Iterations", "With `MSR1a`", "pw.x's", "Moves", "pw.x's moves"]
header += ["Energy less pw.x's (meV)", "`MSR1a`'s less pw.x's (meV)"]
chosen = [name for name in CASES if any(word in name for word in sys.argv[1:] or [""])]
publish("cases", header, map(row, chosen))
