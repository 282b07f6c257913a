"""Times the case of `ofdft_speed.py` in processes of their own, so that versions can take turns."""

import os
import subprocess
import sys
import time

import numpy as np
from common import aluminium_file, structure

SHAPE = (64, 64, 64)


def ground_state(atoms):
    """Its energy, by a new calculator."""
    from scfjax import ofdft
    from scfjax.interop.ase import OFDFT

    files = {"Al": aluminium_file()}
    atoms.calc = OFDFT(kinetic=ofdft.WT(), pseudopotentials=files, grid=SHAPE, tol=1e-6)
    return atoms.get_potential_energy()


def later_calls(folders, rounds=21):
    """For the `scfjax` in each folder: a compiled call's median time, and its busy cores."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    timers = [
        subprocess.Popen([sys.executable, __file__], env=os.environ | {"PYTHONPATH": path}, **pipes)
        for path in map(str, folders)
    ]

    def call(timer):
        print(file=timer.stdin, flush=True)
        return [float(x) for x in timer.stdout.readline().split()]

    times = np.array([[call(timer) for timer in timers] for _ in range(1 + rounds)])[1:]
    for timer in timers:
        timer.communicate()
    wall, cpu = times.T
    return np.median(wall, axis=1), np.median(cpu / wall, axis=1)


if __name__ == "__main__":
    atoms = structure("al256-rattled")
    for _ in sys.stdin:
        wall, cpu = time.perf_counter(), time.process_time()
        ground_state(atoms)
        print(time.perf_counter() - wall, time.process_time() - cpu, flush=True)
