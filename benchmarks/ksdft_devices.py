"""Palladium on a dense k-mesh: two CPU devices on two cores, beside one device on one core.

Each runs in a process of its own, which Linux pins to its cores. Compilation is left out.
"""

import json
import os
import subprocess
import sys

ROUNDS = 3


def measure(devices):
    # Before JAX starts, since it sizes its pool of threads by the cores that it may use.
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:devices])
    import jax
    import numpy as np
    from ase.build import bulk
    from common import timed

    from scfjax import ksdft
    from scfjax.interop.ase import system
    from scfjax.planewave import HARTREE

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", devices)
    solid = system(bulk("Pd"), {"Pd": "gth-pbe-q10"}, cutoff=4 * 30 * HARTREE)
    problem = ksdft.Problem(
        solid, kpoints=(14, 14, 14), xc="PBE", symmetry=True, devices=jax.devices("cpu")
    )
    sol, _ = timed(ksdft.solve, problem)
    times = [timed(ksdft.solve, problem)[1] for _ in range(ROUNDS)]
    points, steps = len(problem.basis.weights), int(sol.stats["num_evals"])
    print(json.dumps([points, steps, float(sol.energy), np.median(times)]))


def main():
    from common import describe_machine, publish

    describe_machine()
    # The threads of BLAS would spin on the other device's core.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "JAX_PLATFORMS": "cpu"}
    one, two = (
        json.loads(subprocess.check_output([sys.executable, __file__, n], env=environment))
        for n in "12"
    )
    publish(
        "devices",
        ["Devices and cores", "k-points", "Iterations", "Energy (Hartree)", "Time (s)", "Speed-up"],
        [
            [n, points, steps, f"{energy:.10f}", f"{time:.2f}", f"{one[-1] / time:.2f}"]
            for n, (points, steps, energy, time) in enumerate((one, two), 1)
        ],
    )


if __name__ == "__main__":
    measure(int(sys.argv[1])) if sys.argv[1:] else main()
