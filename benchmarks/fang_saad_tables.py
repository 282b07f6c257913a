"""Tables III and IV of Fang and Saad (2009): evaluations on their variant of Bratu's problem.

    python benchmarks/fang_saad_tables.py [III] [IV]

For type I it also prints the range over starts that differ by 1e-15, which shows how far rounding
alone moves the count.

Type I with a single group is quicker here than in the paper. Its matrix ΔXᵀΔF spans the square
of the range of the residuals, so a rank cut at machine precision, as the paper makes it, drops
the newest secants. scfjax balances the matrix first. The last lines show both in plain NumPy.
"""

import sys

import jax
import numpy as np
import scipy.linalg
from common import publish

import scfjax
from scfjax import mixers

jax.config.update("jax_enable_x64", True)

SETTINGS = {  # points a side, β, restart, tolerance, step limit
    "III": (20, 5e-4, 0.1, 1e-8, 150),
    "IV": (100, 2e-5, 0.3, 1e-6, 500),
}
# The count at group size 1, a best group size and its count, and the count for one group.
PRINTED = {
    "III": {
        ("Broyden", "I"): (91, 25, 65, 79),
        ("Broyden", "hybrid-I"): (71, 25, 65, None),
        ("Broyden", "II"): (71, 25, 65, 65),
        ("Broyden", "hybrid-II"): (71, 25, 65, None),
        ("EN", "I"): (115, 17, 69, 79),
        ("EN", "hybrid-I"): (77, 17, 69, None),
        ("EN", "II"): (78, 17, 69, 69),
        ("EN", "hybrid-II"): (78, 17, 69, None),
    },
    "IV": {
        ("Broyden", "I"): ("no", 200, 277, 408),
        ("Broyden", "hybrid-I"): (306, 100, 273, None),
        ("Broyden", "II"): (300, 100, 273, 273),
        ("Broyden", "hybrid-II"): (307, 100, 273, None),
        ("EN", "I"): ("no", 100, 290, 396),
        ("EN", "hybrid-I"): (332, 100, 286, None),
        ("EN", "II"): (325, 50, 285, 285),
        ("EN", "hybrid-II"): (332, 50, 285, None),
    },
}


def count(name, family, update, group_size, seed=None):
    size, beta, restart, tol, limit = SETTINGS[name]
    problem = scfjax.problems.Bratu(size)
    kind, history = (
        (mixers.Multisecant, limit)
        if family == "Broyden"
        else (mixers.EirolaNevanlinna, limit // 2)
    )
    y0 = problem.y0
    if seed is not None:
        y0 += 1e-15 * np.random.default_rng(seed).normal(size=y0.shape)
    mixer = kind(beta, history, group_size, update, restart)
    sol = scfjax.root_find(problem.residual, mixer, y0, tol=tol, max_steps=limit, throw=False)
    return int(sol.stats["num_evals"]) if sol.converged else np.inf


def cells(name, family, update, group_size, printed):
    if printed is None:
        return "", ""
    if update == "I":
        seeds = range(8 if name == "III" else 2)
        spread = [count(name, family, update, group_size, seed) for seed in seeds]
        print(f"{family}, I, s = {group_size}: {min(spread)} to {max(spread)}", file=sys.stderr)
    measured = count(name, family, update, group_size)
    return measured if measured < np.inf else "no", printed


def rows(name):
    for method, (single, best, at_best, whole) in PRINTED[name].items():
        one, some, every = (
            cells(name, *method, *x) for x in ((1, single), (best, at_best), (None, whole))
        )
        yield [f"{name}: {', '.join(method)}", *one, best, *some, *every]


def type_one_anderson(name, balanced):
    """Eq. 30 with the regularised QR of section 4.2."""
    size, beta, _, tol, limit = SETTINGS[name]
    residual = jax.jit(
        lambda y: scfjax.problems.Bratu(size).residual(y.reshape(size, size)).ravel()
    )
    xs = [np.zeros(size * size)]
    fs = [np.asarray(residual(xs[0]))]
    while np.linalg.norm(fs[-1]) >= tol and len(fs) < limit:
        step = beta * fs[-1]
        if len(fs) > 1:
            dx, df = np.diff(xs, axis=0), np.diff(fs, axis=0)
            if balanced:
                dx, df = (d / np.linalg.norm(dx, axis=1, keepdims=True) for d in (dx, df))
            q, r, order = scipy.linalg.qr(dx @ df.T, pivoting=True)
            rank = np.sum(np.abs(np.diag(r)) > np.finfo(float).eps * abs(r[0, 0]))
            gamma = np.linalg.solve(r[:rank, :rank], (q.T @ (dx @ fs[-1]))[:rank])
            step -= gamma @ (dx + beta * df)[order[:rank]]
        xs.append(xs[-1] + step)
        fs.append(np.asarray(residual(xs[-1])))
    return len(fs)


if __name__ == "__main__":
    for name in sys.argv[1:] or PRINTED:
        print(f"Table {name}\n")
        header = ["Table and method", "s = 1", "Printed, s = 1", "Best s", "At best s"]
        publish("methods", [*header, "Printed, at best s", "s = ∞", "Printed, s = ∞"], rows(name))
        plain, balanced = (type_one_anderson(name, choice) for choice in (False, True))
        print(f"Broyden-like, type I, s = ∞: {plain} unbalanced, {balanced} balanced\n")
