"""The learned start and preconditioner on materials that they have not seen.

python benchmarks/ksdft_learned.py [development] [unseen] [gpaw]

The rivals are overlapping atoms, and `Polarisable` with `FiveNumbers`. All stop at an energy error
of 1e-10 Rydberg. In GPAW, `FiveNumbers` meets the plug-in's own preconditioner.
"""

import sys

import jax
import numpy as np
from ase import Atoms
from ase.build import bcc100, bulk, fcc100, fcc111, hcp0001, molecule
from common import publish
from five_numbers import FiveNumbers

from scfjax import ksdft, mixers
from scfjax.interop.ase import system
from scfjax.planewave import HARTREE

jax.config.update("jax_enable_x64", True)
LIMIT = 80
VALENCES = {"Ga": 3, "Ir": 9, "Na": 1, "Pt": 10}  # fewer than by default


def on_the_diagonal(symbols, a, fractions, cell):
    return Atoms(symbols, a * np.outer(fractions, [1, 1, 1]), cell=a * cell, pbc=True)


def rattled(atoms):
    atoms.rattle(0.05, seed=0)
    return atoms


def development():
    """In view when the form was chosen. The networks were trained on some, in other cells.

    Each has its atoms, the orbitals' cutoff in eV, the k-mesh, and the moments.
    """
    chromium = bulk("Cr", cubic=True)
    alabandite = on_the_diagonal("Mn2S2", 5.2, [0, 1, 0.5, 1.5], (1 + np.eye(3)) / 2)
    return {
        "Ag": (bulk("Ag"), 600, (4, 4, 4), None),
        "Ti": (bulk("Ti"), 700, (3, 3, 2), None),
        "Mo, four cells": (rattled(bulk("Mo").repeat((1, 1, 4))), 500, (2, 2, 1), None),
        "Al(100)": (fcc100("Al", (1, 1, 8), vacuum=5), 200, (3, 3, 1), None),
        "Pt(100)": (fcc100("Pt", (1, 1, 5), vacuum=4), 450, (3, 3, 1), None),
        "Fe": (bulk("Fe"), 1200, (5, 5, 5), [2.5]),
        "Cr, antiferromagnet": (chromium, 900, (3, 3, 3), [1.5, -1.5]),
        "MnS, antiferromagnet": (alabandite, 700, (2, 2, 2), [4, -4, 0, 0]),
        "GaAs, three cells": (
            rattled(bulk("GaAs", "zincblende", a=5.65).repeat((1, 1, 3))),
            250,
            (2, 2, 1),
            None,
        ),
        "LiF": (bulk("LiF", "rocksalt", a=4.03), 1000, (3, 3, 3), None),
        "CaO": (bulk("CaO", "rocksalt", a=4.81), 900, (2, 2, 2), None),
        "O2": (molecule("O2", vacuum=2.5), 700, (1, 1, 1), [1, 1]),
        "Au": (bulk("Au"), 600, (4, 4, 4), None),
        "Zr": (bulk("Zr"), 550, (3, 3, 2), None),
        "Na, eight cells": (rattled(bulk("Na").repeat((1, 1, 8))), 120, (2, 2, 1), None),
        "Ir(111)": (fcc111("Ir", (1, 1, 4), vacuum=4), 400, (3, 3, 1), None),
        "NiAl": (bulk("NiAl", "cesiumchloride", a=2.89), 900, (3, 3, 3), None),
        "FeCo": (bulk("FeCo", "cesiumchloride", a=2.85), 1000, (3, 3, 3), [2.5, 1.5]),
        "Fe(100)": (bcc100("Fe", (1, 1, 3), vacuum=3), 800, (3, 3, 1), [2.5] * 3),
        "TiC": (bulk("TiC", "rocksalt", a=4.33), 700, (3, 3, 3), None),
        "Ge, four cells": (rattled(bulk("Ge").repeat((1, 1, 4))), 220, (2, 2, 1), None),
        "BN": (bulk("BN", "zincblende", a=3.62), 700, (3, 3, 3), None),
        "SrS": (bulk("SrS", "rocksalt", a=6.02), 450, (2, 2, 2), None),
        "CH3": (molecule("CH3", vacuum=2.5), 500, (1, 1, 1), [1, 0, 0, 0]),
        "Cu": (bulk("Cu"), 900, (4, 4, 4), None),
        "Ru": (bulk("Ru"), 550, (3, 3, 2), None),
        "Be(0001)": (hcp0001("Be", (1, 1, 6), vacuum=4), 500, (3, 3, 1), None),
        "W(100)": (bcc100("W", (1, 1, 4), vacuum=3.5), 400, (3, 3, 1), None),
        "Ni": (bulk("Ni"), 1300, (5, 5, 5), [1.0]),
        "MnAl": (bulk("MnAl", "cesiumchloride", a=2.97), 850, (3, 3, 3), [2.5, 0]),
        "ZrN": (bulk("ZrN", "rocksalt", a=4.58), 650, (3, 3, 3), None),
        "AlP, two cells": (
            rattled(bulk("AlP", "zincblende", a=5.46).repeat((1, 1, 2))),
            220,
            (2, 2, 1),
            None,
        ),
        "SiC": (bulk("SiC", "zincblende", a=4.36), 550, (3, 3, 3), None),
        "RbBr": (bulk("RbBr", "rocksalt", a=6.89), 300, (2, 2, 2), None),
        "H2O": (molecule("H2O", vacuum=2.5), 600, (1, 1, 1), None),
        "SO": (molecule("SO", vacuum=2.5), 550, (1, 1, 1), [1, 1]),
    }


def unseen():
    return {
        "Ta": (bulk("Ta"), 450, (4, 4, 4), None),
        "Y": (bulk("Y"), 450, (3, 3, 2), None),
        "K, four cells": (rattled(bulk("K").repeat((1, 1, 4))), 250, (2, 2, 1), None),
        "Ag(100)": (fcc100("Ag", (1, 1, 5), vacuum=4), 450, (3, 3, 1), None),
        "Re(0001)": (hcp0001("Re", (1, 1, 4), vacuum=3.5), 400, (3, 3, 1), None),
        "Co": (bulk("Co"), 1100, (3, 3, 2), [1.7, 1.7]),
        "FeRh": (bulk("FeRh", "cesiumchloride", a=2.99), 950, (3, 3, 3), [3, 1]),
        "CrN": (bulk("CrN", "rocksalt", a=4.2), 900, (3, 3, 3), [2.5, 0]),
        "NbC": (bulk("NbC", "rocksalt", a=4.47), 600, (3, 3, 3), None),
        "GaP, two cells": (
            rattled(bulk("GaP", "zincblende", a=5.45).repeat((1, 1, 2))),
            220,
            (2, 2, 1),
            None,
        ),
        "AlN": (bulk("AlN", "wurtzite", a=3.11, c=4.98), 600, (3, 3, 2), None),
        "BaO": (bulk("BaO", "rocksalt", a=5.52), 750, (2, 2, 2), None),
        "C2H4": (molecule("C2H4", vacuum=2.5), 500, (1, 1, 1), None),
        "NO2": (molecule("NO2", vacuum=2.5), 600, (1, 1, 1), [0.4, 0.3, 0.3]),
    }


def in_ksdft(atoms, cutoff, kpoints, moments):
    jax.clear_caches()  # or the programs of all materials would use up the process's memory maps
    atoms.set_initial_magnetic_moments(None)
    names = {x: f"gth-pbe-q{VALENCES[x]}" if x in VALENCES else "gth-pbe" for x in atoms.symbols}
    solid = system(atoms, names, cutoff=4 * cutoff)
    options = {"temperature": 0.005, "xc": "PBE", "symmetry": True}
    problem = ksdft.Problem(solid, kpoints=kpoints, initial_magnetisation=moments, **options)
    rival = mixers.Auto(preconditioner=ksdft.Polarisable(response=FiveNumbers()), first_beta=1.0)
    rival, atomic = ksdft.equipped(rival, problem), ksdft.overlapping_atoms(problem)
    for mixer, y0 in ((rival, atomic), (rival, None), (None, atomic), (None, None)):
        sol = ksdft.solve(problem, mixer, y0, energy_tol=5e-11, max_steps=LIMIT, throw=False)
        yield int(sol.stats["num_evals"]) if sol.converged else None, HARTREE * float(sol.energy)


def row(name, outcome):
    counts, energies = zip(*outcome, strict=True)
    gap = "" if None in counts else f"{energies[-1] - energies[0]:+.4f}"
    return [name, *(count or "no" for count in counts), gap]


def compare(name, contenders, outcomes):
    """Publish each material, and return the row of totals, where a failure counts as `LIMIT`."""
    header = ["Material", *contenders, "Energy, the last less the first (eV)"]
    rows = publish(name, header, (row(*outcome) for outcome in outcomes))
    totals = (sum(LIMIT if found[x] == "no" else found[x] for found in rows) for x in contenders)
    return [len(rows), *totals]


chosen = sys.argv[1:] or ["development", "unseen", "gpaw"]
for name, materials in {"development": development, "unseen": unseen}.items():
    if name in chosen:
        contenders = ["Neither", "Learned start", "Learned response", "Both"]
        outcomes = ((material, in_ksdft(*case)) for material, case in materials().items())
        totals = [name.title(), *compare(name, contenders, outcomes)]
        publish("totals", ["Set", "Materials", *contenders], [totals])
if "gpaw" in chosen:
    from gpaw_polarisable import in_gpaw
    from gpaw_systems import PUBLISHED

    contenders = ["Thomas-Fermi", "Polarisable"]
    outcomes = ((name, in_gpaw(name, LIMIT)) for name in PUBLISHED)
    totals = ["Published", *compare("gpaw", contenders, outcomes)]
    publish("totals in GPAW", ["Set", "Materials", *contenders], [totals])
