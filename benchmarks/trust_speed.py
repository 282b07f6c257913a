"""The ten molecules of Francisco and others, from the core guess to a stable minimum.

python benchmarks/trust_speed.py [hard] [ordinary]

scfjax's `trust.Auto()` beside PySCF's Newton solver, restarted along each instability. Times
run from the mean-field object to the energy, integrals included. Of three runs, the one
with the median time counts. `ordinary` counts the builds for twelve easy molecules.
"""

import sys

import numpy as np
from common import describe_machine, publish, table, timed
from trust_peer import counting, newton_with_restarts

from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf
from tests import molecules

describe_machine()


def ours(name):
    mf = molecules.mean_field(name)
    return mf, scfjax_pyscf.solve(mf, tol=1e-5).stats["num_evals"]


def theirs(name):
    return newton_with_restarts(molecules.mean_field(name), conv_tol_grad=1e-5)


def median_run(runs):
    return sorted(runs, key=lambda run: run[1])[len(runs) // 2]


def row(name):
    lowest = molecules.CASES[name]["lowest_known_energy"]
    _, first = timed(ours, name)
    our_runs, their_runs = [], []
    for _ in range(3):
        our_runs.append(timed(ours, name))
        their_runs.append(timed(theirs, name))
    (mf, builds), later = median_run(our_runs)
    (peer, peer_builds), peer_time = median_run(their_runs)
    totals.append([builds, first, later, peer_builds, peer_time])
    stable = mf.stability(return_status=True)[2]
    ours_cells = [f"{mf.e_tot - lowest:.0e}", stable, builds, f"{first:.1f}", f"{later:.2f}"]
    return [name, *ours_cells, f"{peer.e_tot - lowest:.0e}", peer_builds, f"{peer_time:.2f}"]


def ordinary(name):
    mf, peer = molecules.ordinary(name), molecules.ordinary(name)
    calls = counting(peer)
    sol = scfjax_pyscf.solve(mf, trust.Auto(check_stability=False))
    assert abs(peer.kernel() - mf.e_tot) < 1e-8
    return int(sol.stats["num_evals"]), len(calls)


chosen = sys.argv[1:] or ["hard", "ordinary"]
if "hard" in chosen:
    totals, costs = [], ["Builds", "First (s)", "Later (s)"]
    header = ["Molecule", "E - lowest known", "Stable by PySCF", *costs, "PySCF: E - lowest"]
    table([*header, "Its builds", "Its time (s)"], map(row, molecules.PAPER))
    builds, first, later, peer_builds, peer_time = np.sum(totals, axis=0)
    rows = [
        ["`trust.Auto()`", int(builds), f"{first:.1f}", f"{later:.1f}"],
        ["PySCF, Newton with restarts", int(peer_builds), "", f"{peer_time:.1f}"],
    ]
    publish("hard", ["Code", *costs], rows)
if "ordinary" in chosen:
    builds = np.sum([ordinary(name) for name in molecules.ORDINARY], axis=0)
    header = ["Molecules", "`trust.Auto`", "PySCF's DIIS"]
    publish("ordinary", header, [["Twelve ordinary ones", *builds]])
