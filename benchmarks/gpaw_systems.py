"""The systems of the GPAW benchmarks: the five models of Marks and Luke, and harder ones."""

import functools
import json
import time

import numpy as np
from ase import Atoms
from ase.build import bulk, fcc100, fcc111
from ase.units import Bohr
from common import DATA
from gpaw import GPAW, PW, FermiDirac, KohnShamConvergenceError


def vacancy():
    atoms = bulk("Pd", a=3.89).repeat(2)
    del atoms[0]
    return atoms


def nickel_slab():
    """Seven layers within the middle two thirds of a 4.757 × 4.757 × 34.957 bohr cell."""
    atoms = fcc111("Ni", (1, 1, 7), a=4.757 * Bohr * 2**0.5, periodic=True)
    atoms.cell[2] = [0, 0, 34.957 * Bohr]
    atoms.positions -= atoms.positions[3]
    return magnetised(atoms, 1.0)


def magnetised(atoms, moments):
    atoms.set_initial_magnetic_moments(np.broadcast_to(moments, len(atoms)))
    return atoms


def nickel_oxide():
    a = 4.17
    cell = a * (np.ones((3, 3)) + np.eye(3)) / 2
    atoms = Atoms("Ni2O2", a * np.outer([0, 1, 0.5, 1.5], [1, 1, 1]), cell=cell, pbc=True)
    return magnetised(atoms, [2, -2, 0, 0])


def boxed(symbols, positions, moments, side):
    atoms = Atoms(symbols, positions, cell=[side, side + 0.1, side + 0.2], pbc=True)
    atoms.center()
    return magnetised(atoms, moments)


def interface():
    """Five layers of Al(100) on four of MgO(100), which has nearly the same lattice."""
    side = 4.1 / 2**0.5
    sites = [(0, 0), (side / 2, side / 2)]
    metal = [(*sites[i % 2], 2.0 * i) for i in range(5)]
    oxide = [(*sites[(i + kind) % 2], 10.3 + 2.15 * i) for kind in (0, 1) for i in range(4)]
    return Atoms("Al5O4Mg4", metal + oxide, cell=[side, side, 19.05], pbc=True)


def on_fcc_diagonal(symbols, fractions, moments, a):
    """Heusler, zinc-blende and rock-salt cells, whose atoms all lie on the cube's diagonal."""
    cell = a * (1 - np.eye(3)) / 2
    atoms = Atoms(symbols, a * np.outer(fractions, [1, 1, 1]), cell=cell, pbc=True)
    return magnetised(atoms, moments)


def heusler(symbols, a, moments=(3, 3, 3, 0)):
    build = functools.partial(on_fcc_diagonal, symbols, [0.25, 0.75, 0.5, 0], moments, a)
    return build, 350, (4, 4, 4), 0.1


def perovskite(symbols, a, moment):
    sites = [(0, 0, 0), (0.5, 0.5, 0.5), *((1 - np.eye(3)) / 2)]
    atoms = Atoms(symbols, scaled_positions=sites, cell=[a, a, a], pbc=True)
    return functools.partial(magnetised, atoms, [0, moment, 0, 0, 0]), 400, (3, 3, 3), 0.1


def rutile(symbols, a, c, u, moments):
    anions = [(u, u, 0), (-u, -u, 0), (0.5 + u, 0.5 - u, 0.5), (0.5 - u, 0.5 + u, 0.5)]
    sites = [(0, 0, 0), (0.5, 0.5, 0.5), *anions]
    atoms = Atoms(symbols, scaled_positions=sites, cell=[a, a, c], pbc=True)
    return functools.partial(magnetised, atoms, [*moments, 0, 0, 0, 0]), 400, (2, 2, 3), 0.1


def atom(symbol, moment):
    return functools.partial(boxed, symbol, [(0, 0, 0)], moment, 7.0), 300, (1, 1, 1), 0.05


def stored(case):
    atoms = Atoms(case["symbols"], case["positions"], cell=case["cell"], pbc=True)
    atoms.set_initial_magnetic_moments(case["initial_moments"])
    return atoms.copy, case["cutoff_eV"], tuple(case["kpoints"]), case["smearing_eV"]


# Atoms, cutoff in eV, k-mesh, Fermi-Dirac width in eV.
MODELS = {
    "MgO": (lambda: bulk("MgO", "rocksalt", a=4.212), 400, (5, 5, 5), 0.0068),
    "Pd": (lambda: bulk("Pd", a=3.89), 350, (5, 5, 5), 0.0068),
    "Si": (lambda: bulk("Si", a=5.43), 300, (6, 6, 6), 0.0013),
    "Pd vacancy": (vacancy, 300, (3, 3, 3), 0.0068),
    "Ni(111)": (nickel_slab, 300, (7, 7, 1), 0.0068),
}
HARDER = {
    "NiO, antiferromagnet": (nickel_oxide, 400, (2, 2, 2), 0.05),
    "Fe3 cluster": (
        lambda: boxed("Fe3", [(0, 0, 0), (2.2, 0, 0), (1.1, 1.95, 0)], 3.0, 7.5),
        300,
        (1, 1, 1),
        0.1,
    ),
    "Al(100), 20 layers": (
        lambda: fcc100("Al", (1, 1, 20), vacuum=6, periodic=True),
        200,
        (4, 4, 1),
        0.1,
    ),
    "Al/MgO interface": (interface, 300, (2, 2, 1), 0.1),
}
# From the test sets of Herbst and Levitt (2022) and of Woods, Payne and Hasnip (2019).
REFERENCE = json.loads((DATA / "hard_solids.json").read_text())
PUBLISHED = {name: stored(case) for name, case in REFERENCE.items()}
# Of the same kinds. No rule or constant of `Auto` was chosen with these in view.
UNSEEN = {
    "Co2MnSi": heusler("Co2MnSi", 5.65),
    "Fe2MnGa": heusler("Fe2MnGa", 5.80),
    "CrFeMnGa": heusler("CrFeMnGa", 5.85),
    "Mn2VAl": heusler("Mn2VAl", 5.88),
    "CrO2": rutile("Cr2O4", 4.42, 2.92, 0.303, [2, 2]),
    "FeF2": rutile("Fe2F4", 4.70, 3.31, 0.301, [4, -4]),
    "KCoF3": perovskite("KCoF3", 4.07, 3),
    "SrFeO3": perovskite("SrFeO3", 3.85, 4),
    "V atom": atom("V", 3),
    "Zr atom": atom("Zr", 2),
    "Ru atom": atom("Ru", 4),
    "S atom": atom("S", 2),
}
SYSTEMS = MODELS | HARDER | PUBLISHED | UNSEEN


def converge(atoms, mixer, limit, **settings):
    """The free energy in eV (None if not converged), each iteration's density error, seconds."""
    errors, start = [], time.perf_counter()
    atoms.calc = GPAW(
        convergence={"density": 1e-5}, maxiter=limit, mixer=mixer, txt=None, **settings
    )
    try:
        for context in atoms.calc.icalculate(atoms):
            errors.append(context.dens.error / context.wfs.nvalence)
        energy = atoms.get_potential_energy(force_consistent=True)
    except (KohnShamConvergenceError, np.linalg.LinAlgError):
        energy = None
    return energy, errors, time.perf_counter() - start


def run(name, mixer, limit=100):
    """`converge` for a system by name, with plane waves and PBE."""
    build, cutoff, kpts, width = SYSTEMS[name]
    settings = {"mode": PW(cutoff), "kpts": kpts, "occupations": FermiDirac(width)}
    return converge(build(), mixer, limit, xc="PBE", **settings)
