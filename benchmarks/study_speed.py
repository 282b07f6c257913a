"""256 settings of Broyden's second method on Bratu (n = 400): a study, `vmap`, and SciPy.

    python benchmarks/study_speed.py [devices]

With `devices`, JAX has a CPU device for each core, and the study uses them all.

The settings are mixing parameters. Both codes keep every secant pair, take no line search and no
restart, and so make the same iterates. SciPy gets a NumPy residual.
"""

import os
import sys

import jax
import numpy as np
import scipy.optimize
from common import describe_machine, publish, race, timed

import scfjax
from scfjax import mixers
from scfjax.problems import Bratu

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", os.cpu_count() if "devices" in sys.argv else 1)
describe_machine()
BETAS, LIMIT = np.linspace(2e-4, 5.5e-4, 256), 100


def solve(problem, beta):
    mixer = mixers.Broyden2(beta, LIMIT, restart=0)
    return scfjax.root_find(problem.residual, mixer, problem.y0, max_steps=LIMIT)


def ours():
    devices = jax.devices() if jax.device_count() > 1 else None
    results = scfjax.study(solve, [Bratu()], {"beta": BETAS}, devices=devices, progress=False)
    return results["converged"].sum(), results["num_evals"].sum()


@jax.jit
def batched(betas):
    solutions = jax.vmap(lambda beta: solve(Bratu(), beta))(betas)
    return solutions.converged.sum(), solutions.stats["num_evals"].sum(), solutions.value


def theirs():
    calls, u = [], np.zeros((22, 22))

    def residual(y):
        calls.append(None)
        u[1:-1, 1:-1] = y
        east, west = u[2:, 1:-1], u[:-2, 1:-1]
        laplacian = (east + west + u[1:-1, 2:] + u[1:-1, :-2] - 4 * y) * 21**2
        return laplacian + 10.5 * (east - west) + np.exp(y)

    options = {"f_tol": 1e-8, "tol_norm": np.linalg.norm, "line_search": None, "maxiter": LIMIT}
    for beta in BETAS:  # a failure would raise
        scipy.optimize.broyden2(residual, np.zeros((20, 20)), alpha=beta, **options)
    return len(BETAS), len(calls)


SCIPY = "A loop over SciPy"
contest = {
    "`scfjax.study`": ours,
    "`jax.jit(jax.vmap(solve))`": lambda: batched(BETAS)[:2],
    SCIPY: theirs,
}
firsts, times = {name: timed(run) for name, run in contest.items()}, race(contest, rounds=5)


def row(name):
    counts, first = firsts[name]
    label = name + ", with a device per core" * ("devices" in sys.argv)
    return label, *counts, f"{first:.1f}", f"{times[name]:.2f}", f"{times[SCIPY] / times[name]:.1f}"


header = ["Code", "Converged", "Evaluations", "First (s)", "Later (s)", "Times as fast as SciPy"]
publish("codes", header, map(row, contest))
