"""Tables 2 and 3 of Francisco, Martínez and Martínez (2006), beside the printed ones.

python benchmarks/francisco_tables.py [molecule ...]

GAMESS is left out. The Rh complex has the geometry of Thøgersen and others (2004), and takes most
of the time. The paper states no stopping rule; this takes ‖FDS - SDF‖ < 1e-5 within 200 iterations.
OD-DGTR is slow at that tolerance, so it gets 1500 builds. Most core guesses are degenerate, so the
paths, and with them the counts and the end points, depend on rounding.

Auto is added to both. Table 3 is relative to the lowest energy that any method found.
"""

import sys

import numpy as np
from common import publish

from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf
from tests import molecules

SOLVERS = {"DIIS": trust.DIIS(), "TRRH": trust.TRRH(), "OD-DGTR": trust.ODDGTR()}
# For DIIS, TRRH and OD-DGTR: iterations, and OD-DGTR's Fock builds; then the relative energies.
PRINTED = {
    "Cr2": ((10, 30, 13, 16), ("0", "0", "0")),
    "CrC": ((30, "no", 40, 62), ("1.2e-04", "-", "1.2e-04")),
    "Rh2": ((10, "no", 17, 18), ("0", "-", "0")),
    "RhF4-": ((38, "no", 37, 44), ("3.6e-06", "-", "0")),
    "Li9F9": ((88, "no", 39, 227), ("0", "-", "5.6e-06")),
    "Rh-complex": ((22, "no", 38, 85), ("0", "-", "7.4e-08")),
    "Cr2-distorted": ((123, 143, 65, 83), ("3.0e-05", "1.2e-04", "7.2e-05")),
    "CrC-distorted": (("no", 150, 45, 88), ("-", "0", "4.6e-04")),
    "Rh2-distorted": (("no", "no", 51, 97), ("-", "-", "0")),
    "RhF4--distorted": ((108, "no", 76, 148), ("5.8e-06", "-", "0")),
    "Li9F9-distorted": (("no", "no", 92, 182), ("-", "-", "0")),
    "Rh-complex-distorted": (("no", "no", 152, 249), ("-", "-", "3.3e-05")),
}
STRETCHES = {"Rh-complex": 1, "Rh-complex-distorted": 2}


def mean_field(name):
    if name in STRETCHES:
        return molecules.rhodium_complex(STRETCHES[name])
    return molecules.mean_field(name)


def beside(ours, printed):
    return [cell for pair in zip(ours, printed, strict=True) for cell in pair]


counts, energies = [], []
for name in sys.argv[1:] or PRINTED:
    printed_counts, printed_energies = PRINTED[name]
    problem = scfjax_pyscf.problem(mean_field(name))
    found, cells = [], []
    for method, solver in SOLVERS.items():
        limit = 1500 if method == "OD-DGTR" else 201
        sol = trust.minimise(problem, solver, tol=1e-5, max_steps=limit, throw=False)
        found.append(sol.energy if sol.converged else np.nan)
        names = ["num_iterations", "num_evals"] if method == "OD-DGTR" else ["num_iterations"]
        cells += [sol.stats[x] if sol.converged else "no" for x in names]
    auto = trust.minimise(problem, tol=1e-5)
    found.append(auto.energy)
    excess = 1 - np.array(found) / np.nanmin(found)
    shown = ["-" if np.isnan(x) else "0" if x < 1e-9 else f"{x:.1e}" for x in excess]
    counts.append([name, *beside(cells, printed_counts), auto.stats["num_evals"]])
    energies.append([name, *beside(shown[:3], printed_energies), shown[3]])

header = ["Molecule", *(title for method in SOLVERS for title in (method, f"Printed {method}"))]
print("Table 2: iterations and Fock builds\n")
publish("counts", [*header, "OD-DGTR's builds", "Printed builds", "Auto's builds"], counts)
print("Table 3: relative energy\n")
publish("energies", [*header, "Auto"], energies)
