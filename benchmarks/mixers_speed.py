"""Mixers beside jaxopt, SciPy and optimistix: to a solution, and the cost of one large step."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from common import describe_machine, publish, race, timed
from peers import PEERS, jaxopt

import scfjax
from scfjax import mixers
from scfjax.problems import Bratu, Chandrasekhar, Noisy

jax.config.update("jax_enable_x64", True)
describe_machine()
TOL, LIMIT = 1e-8, 3000


def ours(make):
    """A mixer as one of the `PEERS`."""

    def prepare(residual, y0, history, tol, limit):
        def function(y, _):
            return residual(y)

        def solve(beta):
            options = {"tol": tol, "max_steps": limit, "throw": False}
            sol = scfjax.root_find(function, make(beta, history), y0, **options)
            return sol.value, sol.stats["num_evals"]

        return solve

    return prepare


def optimistix_plain(residual, y0, history, tol, limit):
    @jax.jit
    def solve(beta):
        solver = optx.FixedPointIteration(0.0, tol * beta, optx.two_norm)
        options = {"max_steps": limit, "throw": False}
        sol = optx.fixed_point(lambda y, _: y + beta * residual(y), solver, y0, **options)
        return sol.value, sol.stats["num_steps"]

    return solve


SOLVERS = {
    "scfjax Auto": ours(lambda beta, history: mixers.Auto()),
    "scfjax Anderson": ours(mixers.Anderson),
    "scfjax Broyden2": ours(mixers.Broyden2),
    **PEERS,
    "optimistix plain": optimistix_plain,
}


def at_its_best(prepare, problem, good_beta):
    """The evaluations and the later time, at the β and the history that need the fewest."""
    solves = [prepare(problem.residual, problem.y0, history, TOL, LIMIT) for history in (5, 20)]
    found = []
    for solve, factor in itertools.product(solves, (0.5, 1, 2)):
        y, count = solve(factor * good_beta)
        if jnp.linalg.norm(problem.residual(y)) < 10 * TOL:
            times = [timed(solve, factor * good_beta)[1] for _ in range(3)]
            found.append((int(count), np.median(times)))
    return (min(found)[0], f"{min(found)[1] * 1e3:.1f}") if found else ("no", "")


cases = {"Bratu": (Bratu(), 5e-4), "H-equation": (Chandrasekhar(), 1.0), "Noisy": (Noisy(), 0.5)}
print(f"Evaluations and time to a residual of {TOL:g}\n")
found = {name: [at_its_best(s, *case) for case in cases.values()] for name, s in SOLVERS.items()}
for i, (title, unit) in enumerate({"evaluations": "", "times": " (ms)"}.items()):
    rows = ([name, *(pair[i] for pair in pairs)] for name, pairs in found.items())
    publish(title, ["Solver", *(case + unit for case in cases)], rows)


def slow_map(y, rates):
    """Nearly free to evaluate, and far from converged after a few dozen steps."""
    return y + 1 - rates * y


def step_costs(n):
    """The time of a step with a full history: a run of 36 steps less a run of 12."""
    rates, y0 = jnp.geomspace(1e-3, 1, n), jnp.zeros(n)

    def looped(mixer):
        @eqx.filter_jit
        def run(y, rates, steps):
            def step(_, carry):
                y, state = carry
                return mixer.step(y, slow_map(y, rates) - y, state)

            return jax.lax.fori_loop(0, steps, step, (y, mixer.init(y)))[0]

        return run

    @eqx.filter_jit
    def theirs(y, rates, steps):
        solver = jaxopt.AndersonAcceleration(slow_map, 8)
        start = jaxopt.OptStep(y, solver.init_state(y, rates))
        return jax.lax.fori_loop(0, steps, lambda _, c: solver.update(*c, rates), start)[0]

    runs = {
        "jaxopt": theirs,
        "MSBB": looped(mixers.MSBB()),
        "Anderson (QR)": looped(mixers.Anderson(1.0, 8, restart=0)),
        "Auto": looped(mixers.Auto(8)),
    }
    contest = {
        (name, steps): lambda run=run, steps=steps: run(y0, rates, jnp.array(steps))
        for name, run in runs.items()
        for steps in (12, 36)
    }
    times = race(contest, rounds=9 if n < 1e7 else 3)
    memory = runs["MSBB"].lower(y0, rates, jnp.array(1)).compile().compiled.memory_analysis()
    cells = [f"{(times[name, 36] - times[name, 12]) / 24 * 1e3:.1f}" for name in runs]
    return [f"1e{np.log10(n):.0f}", *cells, f"{memory.temp_size_in_bytes / 8 / n:.1f}"]


print("Milliseconds for a step, history 8\n")
header = ["n", "jaxopt", "MSBB", "Anderson (QR)", "Auto", "MSBB's memory (vectors)"]
publish("steps", header, map(step_costs, (10**5, 10**6, 10**7)))
