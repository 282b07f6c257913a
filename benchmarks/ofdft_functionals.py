"""Each newer kinetic functional beside DFTpy, from Atoms to energy, in bulk and with vacuum.

    python benchmarks/ofdft_functionals.py [LKT] [RevHC] ...

scfjax goes to a potential norm of 1e-6. DFTpy goes to its looser 1e-6 eV/atom with each of three
solvers, and the fastest that ends within 10 meV/atom counts. One that has taken 10 times as long as
scfjax is stopped. "Difference" is DFTpy's energy of our density, with its finest interpolation.
"""

import functools
import sys
import time

import dftpy_peer
import jax
import numpy as np
from ase.build import bulk
from common import aluminium_file, describe_machine, publish, race, structure
from dftpy_peer import NEAR, SOLVERS

from scfjax import ofdft
from scfjax.interop.ase import OFDFT

PATIENCE, BULK_DENSITY = 10, 0.0272
PAIRS = {
    ofdft.LKT: "LKT",
    ofdft.PauliGaussian: "MGGA_PGSL",
    ofdft.StabilisedWT: "WTE",
    ofdft.SmargiassiMadden: "SM",
    ofdft.Perrot: "FP",
    ofdft.MGP: "MGP",
    ofdft.RevHC: "revHC",
    ofdft.LWT: "LWT",
    ofdft.LMGP: "LMGP",
}


def their_time(atoms, shape, kinetic, energy, limit):
    """The median of three runs of the fastest solver: infinite if it was stopped."""

    def run(method):
        start = time.perf_counter()
        try:
            found = dftpy_peer.ground_state(atoms, shape, method, 1e-6, None, kinetic, limit)[0]
        except TimeoutError:
            return np.inf
        return time.perf_counter() - start if abs(found - energy) < NEAR * len(atoms) else np.inf

    first, method = min((run(method), method) for method in SOLVERS)
    return np.median([first, run(method), run(method)]) if np.isfinite(first) else np.inf


def settings(kind, vacuum):
    """The functional for each code."""
    if vacuum and hasattr(kind(), "reference_density"):
        return kind(reference_density=BULK_DENSITY), {"name": PAIRS[kind], "rho0": BULK_DENSITY}
    return kind(), {"name": PAIRS[kind]}


def our_energy(atoms, shape, kinetic):
    atoms.calc = OFDFT(kinetic=kinetic, pseudopotentials={"Al": aluminium_file()}, grid=shape)
    return atoms.get_potential_energy()


def row(kind, atoms, shape, vacuum):
    kinetic, theirs = settings(kind, vacuum)
    ours = functools.partial(our_energy, atoms, shape, kinetic)
    seconds, energy = race({"ours": ours}, rounds=3)["ours"], ours()
    jax.clear_caches()
    solution, difference = atoms.calc.solution, ""
    if vacuum and kind is ofdft.MGP:  # DFTpy's can only take the cell's mean density.
        energy = dftpy_peer.ground_state(atoms, shape, "TN", 1e-6, None, theirs)[0]
    else:
        fine = {"ratio": 1.02, "interp": "hermite"} if hasattr(kinetic, "rungs") else {}
        checked = dftpy_peer.energy_of(atoms, solution.density, theirs | fine)
        difference = f"{1e3 * (checked - energy) / len(atoms):+.2f}"
    peer = their_time(atoms, shape, theirs, energy, PATIENCE * seconds)
    ratio = f"over {PATIENCE}" if np.isinf(peer) else f"{peer / seconds:.1f}"
    return [f"`{kind.__name__}`", difference, solution.stats["num_evals"], f"{seconds:.3f}", ratio]


def cells():
    """Each has its atoms, its grid, and whether it has vacuum."""
    crystal = bulk("Al", a=4.03, cubic=True).repeat(2)
    crystal.rattle(0.1, seed=0)
    slab = structure("al4-slab").repeat((2, 1, 1))
    return {"Bulk": (crystal, (32, 32, 32), False), "Slab": (slab, (24, 12, 84), True)}


if __name__ == "__main__":
    describe_machine()
    chosen = [getattr(ofdft, name) for name in sys.argv[1:]] or PAIRS
    for name, case in cells().items():
        header = [
            "Functional",
            "Difference (meV/atom)",
            "Evaluations",
            "Later (s)",
            "DFTpy's time over ours",
        ]
        print(name, "\n")
        publish(name.lower(), header, (row(kind, *case) for kind in chosen))
