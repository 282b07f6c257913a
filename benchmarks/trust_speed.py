"""The ten molecules of Francisco and others, from the core guess to a stable minimum.

scfjax's `trust.Auto()` beside PySCF's Newton solver, restarted along each instability. Times
run from the mean-field object to the energy, integrals included. Of three runs, the one
with the median time counts.
"""

import numpy as np
from common import describe_machine, table, timed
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


totals = []
header = ["Molecule", "E - lowest known", "Stable by PySCF", "Builds", "First (s)", "Later (s)"]
table([*header, "PySCF: E - lowest", "Builds", "Time (s)"], map(row, molecules.PAPER))
builds, first, later, peer_builds, peer_time = np.sum(totals, axis=0)
print(f"scfjax: {builds:.0f} builds, {later:.1f} s, or {first:.1f} s with compilation")
print(f"PySCF:  {peer_builds:.0f} builds, {peer_time:.1f} s\n")


def ordinary(name):
    mf, peer = molecules.ordinary(name), molecules.ordinary(name)
    calls = counting(peer)
    sol = scfjax_pyscf.solve(mf, trust.Auto(check_stability=False))
    assert abs(peer.kernel() - mf.e_tot) < 1e-8
    return int(sol.stats["num_evals"]), len(calls)


builds, peer_builds = np.sum([ordinary(name) for name in molecules.ORDINARY], axis=0)
print(f"Twelve ordinary molecules, check off: {builds} Fock builds; PySCF's DIIS {peer_builds}")
