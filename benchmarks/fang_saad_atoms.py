"""Sections 5.2 and 5.3 of Fang and Saad (2009) in GPAW: Na, Si and Fe atoms, and Fe43.

python benchmarks/fang_saad_atoms.py [Na] [Si] [Fe1] [Fe43]

The paper's methods run at its β and r, with no preconditioner and with every pair kept. They mix
the density here, and the potential in the paper. Each case is stored as it ends. The figure is
drawn by a run of all four.
"""

import itertools
import sys

import matplotlib.pyplot as plt
import numpy as np
from common import FIGURES, publish
from gpaw import FermiDirac
from gpaw_systems import boxed, converge

from scfjax import mixers
from scfjax.interop.gpaw import Mixer

LIMIT = 80


def iron_cluster():
    """An atom of fcc iron with its first three shells. The paper gives no geometry."""
    sites = [n for n in itertools.product(range(-2, 3), repeat=3) if sum(n) % 2 == 0]
    sites = np.array([n for n in sites if np.dot(n, n) <= 6])
    atoms = boxed("Fe43", 3.55 / 2 * sites, 3.0, 13.5)
    atoms.cell = [13.5, 13.5, 13.5]
    atoms.center()
    return atoms


GRID = {"mode": "fd", "h": 0.22}
ORBITALS = {"mode": "lcao", "h": 0.22, "basis": "sz(dzp)"}
# Atoms, GPAW's settings, β, and the β of simple mixing.
CASES = {
    "Na": (boxed("Na", [(0, 0, 0)], 0.0, 10.0), GRID, 1.0, 0.5),
    "Si": (boxed("Si", [(0, 0, 0)], 0.0, 9.0), GRID, 0.5, 0.3),
    "Fe1": (boxed("Fe", [(0, 0, 0)], 4.0, 8.0), GRID, 0.1, 0.1),
    "Fe43": (iron_cluster(), ORBITALS, 0.1, 0.1),
}
FAMILIES = {
    "Broyden": (mixers.Multisecant, 1),
    "Anderson": (mixers.Multisecant, None),
    "EN": (mixers.EirolaNevanlinna, 1),
    "EN-Anderson": (mixers.EirolaNevanlinna, None),
}


def methods(case):
    *_, beta, simple = CASES[case]
    papers = {"Simple": mixers.Linear(simple)}
    for (family, (kind, size)), update in itertools.product(FAMILIES.items(), ("I", "II")):
        name = f"{family}-{update}"
        restart = 0.4 if (case, name) == ("Fe1", "EN-I") else 0.3
        papers[name] = kind(beta, LIMIT, size, update, restart)
    papers = {name: Mixer(mixer, precondition=False) for name, mixer in papers.items()}
    return papers | {"msr1": "msr1", "Auto": Mixer()}


def curve(case, mixer):
    atoms, settings, *_ = CASES[case]
    atoms = atoms.copy()
    atoms.pbc = False
    energy, errors, _ = converge(atoms, mixer, LIMIT, occupations=FermiDirac(0.1), **settings)
    return {"energy": energy, "errors": errors[1:]}  # the first iteration has no error yet


def outcome(run):
    if run["energy"] is None:
        return f"no ({min(run['errors']):.0e})"
    return len(run["errors"]) + 1


def draw(curves):
    figure, axes = plt.subplots(2, len(curves), figsize=(4 * len(curves), 7), squeeze=False)
    for (case, runs), (upper, lower) in zip(curves.items(), axes.T, strict=True):
        for name, run in runs.items():
            style = {"Simple": "k:", "msr1": "k--", "Auto": "k-"}.get(name)
            for axis in (upper, lower) if style else (lower if "EN" in name else upper,):
                axis.semilogy(run["errors"], style or "-", label=name)
        upper.set(title=f"{case}: Broyden-like", ylabel="Density error")
        lower.set(title=f"{case}: EN-like", ylabel="Density error", xlabel="SCF iteration")
    for axis in axes[:, 0]:
        axis.legend()
    figure.tight_layout()
    figure.savefig(FIGURES / "fang_saad_atoms.png", dpi=80)


if __name__ == "__main__":
    print("Iterations to a density error of 1e-5, or the least error within", LIMIT, "\n")
    curves = {}
    for case in sys.argv[1:] or CASES:
        runs = curves[case] = {name: curve(case, mixer) for name, mixer in methods(case).items()}
        publish("cases", ["Case", *runs], [[case, *map(outcome, runs.values())]])
        energies = {round(run["energy"], 3) for run in runs.values() if run["energy"] is not None}
        print(case, "ends at", *sorted(energies), "eV")
    if curves.keys() == CASES.keys():
        draw(curves)
