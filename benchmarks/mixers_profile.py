"""A performance profile (Dolan and Moré, 2002) of `Auto` and its peers on `scfjax.problems`.

A solver has solved a problem if it reaches a residual of 1e-8 within 1000 evaluations, at a point
that its case in `scfjax.suites` accepts as the wanted solution. `Auto` and SQUAREM run once, with
no settings. Each peer gets, problem by problem, the best of three values of β and two histories.
"""

import itertools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import FIGURES, publish, table
from peers import PEERS

import scfjax
from scfjax import mixers
from scfjax.suites.maps import LIMIT, SUITE, TOL, flatten, unflatten
from tests.mixers.test_problems import SAFE_BETA

jax.config.update("jax_enable_x64", True)


def attempts(problem, safe_beta):
    """For each solver, the last point and the evaluations of each of its runs."""
    for mixer in (mixers.Auto(), mixers.SQUAREM()):
        sol = scfjax.fixed_point(problem.fn, mixer, problem.y0, max_steps=LIMIT, throw=False)
        yield type(mixer).__name__, [(sol.value, sol.stats["num_evals"])]

    def residual(x):
        return flatten(problem.residual(unflatten(x, problem.y0)))

    for name, peer in PEERS.items():
        solves = [peer(residual, flatten(problem.y0), history, TOL, LIMIT) for history in (5, 20)]
        betas = (safe_beta / 3, safe_beta, 1.0)
        runs = (solve(beta) for solve, beta in itertools.product(solves, betas))
        yield name, [(unflatten(x, problem.y0), count) for x, count in runs]


def best(problem, case, runs):
    """The fewest evaluations to the wanted solution, and whether any run converged at all."""
    converged = [run for run in runs if jnp.linalg.norm(problem.residual(run[0])) < 10 * TOL]
    for y, count in sorted(converged, key=lambda run: int(run[1])):
        if case.accepts(np.asarray(flatten(y))):
            return int(count), True
    return np.inf, bool(converged)


def cell(count, converged):
    return count if count < np.inf else "wrong" if converged else "no"


results = {}
for name, case in SUITE.cases.items():
    problem, beta = case.problem(), SAFE_BETA[name]
    results[name] = {solver: best(problem, case, runs) for solver, runs in attempts(problem, beta)}
solvers = list(results["Bratu"])
table(["Problem", *solvers], ([n, *(cell(*x) for x in row.values())] for n, row in results.items()))

counts, converged = np.moveaxis([list(row.values()) for row in results.values()], -1, 0)
ratios, solved = counts / counts.min(1, keepdims=True), counts < np.inf
summary = []
for i, solver in enumerate(solvers):
    both = solved[:, i] & solved[:, 0]
    mean = np.exp(np.mean(np.log(counts[both, i] / counts[both, 0])))
    wrong = np.sum((converged[:, i] > 0) & ~solved[:, i])
    right, near = solved[:, i].sum(), np.sum(ratios[:, i] <= 2)
    summary.append([solver, right, len(results), wrong, near, f"{mean:.2f}"])
    factors = np.geomspace(1, 16, 200)
    plt.semilogx(factors, np.mean(ratios[:, i, None] <= factors, 0), label=solver, base=2)
header = ["Solver", "Right", "Of", "Wrong", "Within twice the best", "Evaluations over Auto's"]
publish("solvers", header, summary)
plt.gca().set(xlabel="Evaluations over the best solver's", ylabel="Share of the problems solved")
plt.legend()
plt.savefig(FIGURES / "mixers_profile.png", dpi=80)
