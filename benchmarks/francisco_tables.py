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
from common import table

from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf
from tests import molecules

SOLVERS = {"DIIS": trust.DIIS(), "TRRH": trust.TRRH(), "OD-DGTR": trust.ODDGTR()}
# For DIIS, TRRH and OD-DGTR: iterations (Fock builds), then the relative energy.
PRINTED = {
    "Cr2": (("10", "30", "13 (16)"), ("0", "0", "0")),
    "CrC": (("30", "-", "40 (62)"), ("1.2e-04", "-", "1.2e-04")),
    "Rh2": (("10", "-", "17 (18)"), ("0", "-", "0")),
    "RhF4-": (("38", "-", "37 (44)"), ("3.6e-06", "-", "0")),
    "Li9F9": (("88", "-", "39 (227)"), ("0", "-", "5.6e-06")),
    "Rh-complex": (("22", "-", "38 (85)"), ("0", "-", "7.4e-08")),
    "Cr2-distorted": (("123", "143", "65 (83)"), ("3.0e-05", "1.2e-04", "7.2e-05")),
    "CrC-distorted": (("-", "150", "45 (88)"), ("-", "0", "4.6e-04")),
    "Rh2-distorted": (("-", "-", "51 (97)"), ("-", "-", "0")),
    "RhF4--distorted": (("108", "-", "76 (148)"), ("5.8e-06", "-", "0")),
    "Li9F9-distorted": (("-", "-", "92 (182)"), ("-", "-", "0")),
    "Rh-complex-distorted": (("-", "-", "152 (249)"), ("-", "-", "3.3e-05")),
}
STRETCHES = {"Rh-complex": 1, "Rh-complex-distorted": 2}


def mean_field(name):
    if name in STRETCHES:
        return molecules.rhodium_complex(STRETCHES[name])
    return molecules.mean_field(name)


counts, energies = [], []
for name in sys.argv[1:] or PRINTED:
    printed_counts, printed_energies = PRINTED[name]
    problem = scfjax_pyscf.problem(mean_field(name))
    found, cells = [], []
    for method, solver in SOLVERS.items():
        limit = 1500 if method == "OD-DGTR" else 201
        sol = trust.minimise(problem, solver, tol=1e-5, max_steps=limit, throw=False)
        iterations, builds = sol.stats["num_iterations"], sol.stats["num_evals"]
        count = f"{iterations} ({builds})" if method == "OD-DGTR" else f"{iterations}"
        found.append(sol.energy if sol.converged else np.nan)
        cells.append(count if sol.converged else "-")
    auto = trust.minimise(problem, tol=1e-5)
    found.append(auto.energy)
    excess = 1 - np.array(found) / np.nanmin(found)
    shown = ["-" if np.isnan(x) else "0" if x < 1e-9 else f"{x:.1e}" for x in excess]
    counts.append([name, *np.ravel([cells, printed_counts], "F"), auto.stats["num_evals"]])
    energies.append([name, *np.ravel([shown[:3], printed_energies], "F"), shown[3]])

header = ["Molecule", *(title for method in SOLVERS for title in (method, f"Printed {method}"))]
print("Table 2: iterations (Fock builds); a dash is no convergence\n")
table([*header, "Auto's builds"], counts)
print("Table 3: relative energy\n")
table([*header, "Auto"], energies)
