"""`KohnSham` with no settings beside Quantum ESPRESSO: results, iterations, time and memory.

python benchmarks/ksdft_espresso.py [case ...]

Results and pw.x's iterations are the stored ones. Cases that take pw.x under a minute are raced, in
turns, from the atoms to the energy. Each case has a process of its own, for its peak memory.
"""

import json
import os
import resource
import subprocess
import sys

import espresso_peer
import numpy as np
from ase.units import GPa
from common import RESULTS, describe_machine, publish, timed
from publishing import stored

from tests.solids import CASES, atoms_of

HEADER = [
    *(
        "Case",
        "Energy (meV/atom)",
        "Forces (meV/Å)",
        "Stress (GPa)",
        "Moment",
        "Iterations",
        "pw.x's",
    ),
    *("First (s)", "Later (s)", "pw.x (s)", "Ratio", "Peak (GB)"),
]


def race(name):
    layout = espresso_peer.best_layout(name, os.cpu_count())
    rounds, failures = [], 0
    for _ in range(3):
        theirs, output = espresso_peer.run(name, *layout)
        rounds.append((timed(lambda: atoms_of(name).get_potential_energy())[1], theirs))
        failures += espresso_peer.GAVE_UP in output
    ours, theirs = np.median(rounds, axis=0)
    remark = " (gave up)" if failures else ""
    return f"{ours:.1f}", f"{theirs:.1f}{remark}", f"{ours / theirs:.1f}"


def row(name):
    case, atoms = CASES[name], atoms_of(name)
    energy, first = timed(lambda: atoms.get_potential_energy(force_consistent=True))
    differences = (
        f"{1e3 * (energy - case['free_energy_eV']) / len(atoms):+.2f}",
        f"{1e3 * np.abs(atoms.get_forces() - case['forces_eV_per_A']).max():.2f}",
        f"{np.abs(atoms.get_stress(voigt=False) / GPa - case['stress_GPa']).max():.2f}",
        f"{abs(atoms.get_magnetic_moment() - case['magnetic_moment']):.3f}",
    )
    counts = atoms.calc.get_number_of_iterations(), case["espresso_iterations"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    times = race(name) if case["espresso_seconds_one_core"] < 60 else [""] * 3
    return [name, *differences, *counts, f"{first:.0f}", *times, f"{peak:.1f}"]


def rows(names):
    for name in names:
        output = subprocess.check_output([sys.executable, __file__, "--row", name], text=True)
        yield json.loads(output.splitlines()[-1])


def totals():
    """Of all stored cases, since this run may have had only some."""
    known = stored.load("ksdft_espresso", RESULTS)["tables"]["cases"]
    sums = (sum(case[x] for case in known if case["Case"] != "All") for x in HEADER[5:7])
    return ["All", *[""] * 4, *sums, *[""] * 5]


if sys.argv[1:2] == ["--row"]:
    print(json.dumps(row(sys.argv[2])))
else:
    describe_machine()
    publish("cases", HEADER, rows(sys.argv[1:] or CASES))
    publish("cases", HEADER, [totals()])
