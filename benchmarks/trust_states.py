"""Which minimum: `trust.Auto()` beside PySCF's Newton solver, restarted along each instability.

python benchmarks/trust_states.py [development] [unseen] [search] [seeds]

Both start from PySCF's default guess, at its default tolerance. Energies within 2e-5 Hartree count
as equal. `search` runs `trust.Search()` on the reference molecules, and `seeds` runs it ten times
on the hardest of them.
"""

import sys

import jax
import numpy as np
import trust_molecules
from common import publish, table
from trust_peer import newton_with_restarts

from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf
from tests import molecules

EQUAL = 2e-5
SETS = {"development": trust_molecules.DEVELOPMENT, "unseen": trust_molecules.UNSEEN}


def solved(mf, solver=None):
    sol = scfjax_pyscf.solve(mf, solver, throw=False)
    jax.clear_caches()
    return sol


def compare(names):
    found = []

    def row(name):
        sol = solved(trust_molecules.mean_field(name))
        peer, builds = newton_with_restarts(trust_molecules.mean_field(name))
        excess = float(sol.energy) - peer.e_tot if sol.converged and sol.stable else np.inf
        found.append([excess, int(sol.stats["num_evals"]), builds])
        return [name, f"{1e3 * excess:+.2f}", *found[-1][1:]]

    table(["Molecule", "Energy over PySCF's (mHa)", "Builds", "PySCF's builds"], map(row, names))
    excess, ours, theirs = np.transpose(found)
    ranks = [np.sum(excess < -EQUAL), np.sum(abs(excess) <= EQUAL), np.sum(excess > EQUAL)]
    return [*ranks, int(ours.sum()), int(theirs.sum())]


def searched(name, seed=0):
    sol = solved(molecules.mean_field(name), trust.Search(seed=seed))
    lowest, first = molecules.CASES[name]["lowest_known_energy"], sol.state.memory.first_cost
    first_energy = sol.history["energy"][first - 1]
    excesses = (f"{1e3 * (energy - lowest):+.3f}" for energy in (first_energy, sol.energy))
    return [*excesses, first, sol.stats["num_evals"], len(sol.minima)]


chosen = sys.argv[1:] or [*SETS, "search", "seeds"]
for name in [name for name in SETS if name in chosen]:
    header = ["Set", "Lower", "Equal", "Higher", "Builds", "PySCF's builds"]
    publish("sets", header, [[name.capitalize(), *compare(SETS[name])]])
header = ["Auto - lowest known (mHa)", "Search - lowest known (mHa)"]
header += ["Auto's builds", "Search's builds", "Minima"]
if "search" in chosen:
    table(["Molecule", *header], ([name, *searched(name)] for name in molecules.CASES))
if "seeds" in chosen:
    table(["Seed", *header], ([seed, *searched("Li9F9-distorted", seed)] for seed in range(10)))
