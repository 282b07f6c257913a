"""The evaluations that `warm_start` saves `Auto` along a path, and those that it costs at a jump.

python benchmarks/mixers_warm_start.py

The maps are those of `scfjax.problems` with a parameter that moves the solution. A path changes
that eight times by the same factor. A jump goes between the ends of the longest path, either way.
Most of the time is compilation, which `XLA_FLAGS=--xla_backend_optimization_level=0` shortens.
"""

import jax
import numpy as np
from common import publish, table
from scipy.stats import gmean

import scfjax
from scfjax import mixers, problems
from scfjax.suites.maps import LIMIT, TOL

jax.config.update("jax_enable_x64", True)

CHANGES, STEPS = (0.001, 0.01, 0.1), 8
# Each rises from its default, unless the wanted solution would then cease to exist.
RISING = {
    "BCSGap": "coupling",
    "BasisPursuit": "step",
    "BetheLattice": "broadening",
    "Bratu": "reaction",
    "CurieWeiss": "coupling",
    "Extinction": "fertility",
    "GrossPitaevskii": "repulsion",
    "HubbardRing": "repulsion",
    "Lasso": "penalty",
    "MaierSaupe": "coupling",
    "PoissonBoltzmann": "wall",
    "Sinkhorn": "blur",
    "TotalVariation": "penalty",
}
FALLING = {
    "Chandrasekhar": "albedo",
    "HardSpheres": "packing",
    "SpinGlass": "temperature",
    "ValueIteration": "discount",
}
PARAMETERS = RISING | FALLING


def path(name, change):
    kind, parameter = getattr(problems, name), PARAMETERS[name]
    first, factor = float(getattr(kind(), parameter)), 1 + (change if name in RISING else -change)
    return [kind(**{parameter: first * factor**step}) for step in range(STEPS + 1)]


def fn(y, problem):
    """With the problem as an argument, a new parameter compiles nothing."""
    return problem.fn(y)


def solve(problem, start, **options):
    options |= {"tol": TOL, "max_steps": LIMIT, "throw": False}
    return scfjax.fixed_point(fn, mixers.Auto(), np.asarray(start), problem, **options)


def count(sol):
    return int(sol.stats["num_evals"])


@jax.jit
def is_right(problem, sol):
    return sol.converged & problem.is_right(sol)


def follow(first, *rest):
    """The evaluations with the history and from the last value alone, and if each stays right."""
    warm = plain = solve(first, first.y0)
    counts, right = [], []
    for problem in rest:
        warm, plain = solve(problem, problem.y0, warm_start=warm), solve(problem, plain.value)
        counts.append([count(warm), count(plain)])
        right.append([is_right(problem, warm), is_right(problem, plain)])
    return *np.sum(counts, axis=0), *np.all(right, axis=0)


def jump(old, new):
    """A warm start's evaluations over those from `y0` and the last value, and if each is right."""
    last = solve(old, old.y0)
    warm, others = (
        solve(new, new.y0, warm_start=last),
        [solve(new, y) for y in (new.y0, last.value)],
    )
    extra = [count(warm) - count(other) for other in others]
    return *extra, *(bool(is_right(new, sol)) for sol in (warm, *others))


def path_row(change):
    warm, plain, *right = np.array([paths[name, change] for name in PARAMETERS]).T
    ratios = warm / plain
    means = round(gmean(warm)), round(gmean(plain)), f"{gmean(ratios):.2f}"
    worst = f"{ratios.max():.2f} ({list(PARAMETERS)[ratios.argmax()]})"
    return [f"{100 * change:g}%", *means, worst, *(int(x.sum()) for x in right), len(ratios)]


def jump_row(label, extra, right, warm_is_right):
    most = f"{extra.max():+d} ({list(jumps)[extra.argmax()][0]})"
    tallies = (int(x.sum()) for x in (extra <= 2, warm_is_right, right))
    return [label, f"{np.median(extra):+g}", most, *tallies, len(extra)]


paths, jumps = {}, {}
for name in PARAMETERS:
    paths |= {(name, change): follow(*path(name, change)) for change in CHANGES}
    near, *_, far = path(name, max(CHANGES))
    jumps |= {(name, "out"): jump(near, far), (name, "back"): jump(far, near)}

header = ["Warm start", "Last value", "Right", "Right from the last value"]
table(["Map", "Change", *header], ([*key, *row] for key, row in paths.items()))
starts = ["Over `y0`", "Over the last value", "Right", "From `y0`", "From the last value"]
table(["Map", "Jump", *starts], ([*key, *row] for key, row in jumps.items()))

header = ["Change", *header[:2], "Ratio", "Worst ratio", *header[2:], "Of"]
publish("paths", header, map(path_row, CHANGES))
over_y0, over_last, warm_is_right, y0_is_right, last_is_right = np.array(list(jumps.values())).T
publish(
    "jumps",
    ["Other start", "Median", "Most", "At most +2", "Right", "Other start right", "Of"],
    [
        jump_row("The last value", over_last, last_is_right, warm_is_right),
        jump_row("`y0`", over_y0, y0_is_right, warm_is_right),
    ],
)
