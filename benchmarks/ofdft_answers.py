"""How often each code ends at the minimum, on the cases of `ofdft_functionals.py`.

DFTpy's functional judges both densities, and one is right if it is within 10 meV/atom of the lower.
DFTpy tries its three solvers in turn until one is right, each for up to 1000 evaluations.
"""

import dftpy_peer
import jax
import numpy as np
from common import publish, table
from dftpy_peer import NEAR, SOLVERS
from ofdft_functionals import PAIRS, cells, our_energy, settings

from scfjax import ofdft

LIMIT = 1000


def their_result(atoms, shape, kinetic, wanted):
    """The solver, its energy and its evaluations: of the first to get to `wanted`, or the best."""
    results = [("none", np.inf, "no")]
    for method in SOLVERS:
        try:
            energy, _, total = dftpy_peer.ground_state(
                atoms, shape, method, 1e-6, kinetic=kinetic, most_calls=LIMIT
            )
        except TimeoutError:
            continue
        results.append((method, np.nan_to_num(energy, nan=np.inf), total.calls))
        if energy < wanted:
            break
    return min(results, key=lambda result: result[1])


def row(cell, kind, atoms, shape, vacuum):
    kinetic, theirs = settings(kind, vacuum)
    if hasattr(kinetic, "rungs"):  # With linear interpolation, its default, DFTpy ends too high.
        theirs["interp"] = "hermite"
    our_energy(atoms, shape, kinetic)
    jax.clear_caches()
    solution = atoms.calc.solution
    ours = dftpy_peer.energy_of(atoms, solution.density, theirs)
    method, energy, calls = their_result(atoms, shape, theirs, ours + NEAR * len(atoms))
    excess = (energy - ours) / len(atoms)
    outcomes.append([excess > -NEAR, excess < NEAR, excess < NEAR and method == "TN"])
    return (
        f"{cell}, {kind.__name__}",
        solution.stats["num_evals"],
        method,
        calls,
        f"{1e3 * excess:+.2f}",
    )


outcomes = []
# With vacuum, DFTpy's MGP is another functional.
cases = [(name, kind, *cell) for name, cell in cells().items() for kind in PAIRS]
cases = [case for case in cases if case[:2] != ("Slab", ofdft.MGP)]
header = [
    "Case",
    "Evaluations",
    "DFTpy's solver",
    "Its evaluations",
    "Its energy over ours (meV/atom)",
]
table(header, (row(*case) for case in cases))
codes = "`ofdft.Auto`", "DFTpy, the best of three solvers", "DFTpy, truncated Newton"
rights = zip(codes, np.sum(outcomes, axis=0), strict=True)
publish("solvers", ["Solver", "Right", "Of"], ([*right, len(cases)] for right in rights))
