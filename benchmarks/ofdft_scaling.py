"""Rattled Al with WGC99 from 256 to 16384 atoms: time from Atoms to energy, and peak memory.

Each size runs in a process of its own. Memory is its peak resident size, less that of the smallest
case, in float64 arrays of the grid's size, less that case's.
"""

import math
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from ase.build import bulk
from common import describe_machine, publish, timed

from scfjax.interop.ase import OFDFT


def measure(cells):
    atoms = bulk("Al", a=3.97, cubic=True).repeat(cells)
    atoms.rattle(0.1)

    def solve():
        atoms.calc = OFDFT()
        return atoms.get_potential_energy()

    first, *later = (timed(solve)[1] for _ in range(16 if cells < 6 else 4))
    sol, peak = atoms.calc.solution, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return len(atoms), sol.value.shape, sol.stats["num_ffts"], first, np.median(later), peak


def rows():
    smallest = None
    for cells in (4, 6, 8, 12, 16):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            count, shape, ffts, first, later, peak = pool.submit(measure, cells).result()
        array = 8 * math.prod(shape)
        smallest = smallest or (peak, array)
        arrays = f"{(peak - smallest[0]) / (array - smallest[1]):.0f}" if cells > 4 else ""
        times = f"{first:.1f}", f"{later:.2f}", f"{later / count * 1e3:.2f}"
        yield [count, f"{shape[0]}³", ffts, *times, f"{peak / 1e9:.2f}", arrays]


if __name__ == "__main__":
    describe_machine()
    times = ["First (s)", "Later (s)", "ms per atom"]
    publish("sizes", ["Atoms", "Grid", "FFTs", *times, "Peak (GB)", "Arrays"], rows())
