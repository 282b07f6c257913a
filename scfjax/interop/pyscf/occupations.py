"""With point-group symmetry, whether the electrons are in the right irreps.

A state can obey the aufbau rule and still lie far above one with other occupations. Without the
symmetry it is then as a rule a saddle point, and the way down from there leads to those.
"""

from typing import Any

import jax
import numpy as np

from ... import trust
from ...core.algebra import tree
from ...core.outcome import Solution
from ...trust.ground_state import watched_minimum

_DROP = 1e-5  # Hartree; less is only a turn along a flat mode


def with_better_irreps(
    problem: trust.Problem, solver: trust.Auto, solution: Solution, options: Any
) -> Solution:
    """The lowest of `solution` and the symmetric states nearest to where free descents end."""
    runs, free = [solution], tree.replace(problem, irreps=None)

    def descend(posed: trust.Problem, start: Any, solver: trust.Auto = solver) -> Solution:
        runs.append(watched_minimum(posed, solver, start, options | {"resume": None}, None))
        return runs[-1]

    ends = [descend(free, solution.value)]
    if ends[0].energy < solution.energy - _DROP:  # an ordinary molecule stops here
        # Held near the guess, it would tend to the configuration that has just been found wanting.
        ends.append(descend(free, None, tree.replace(solver, guess_shift=0 * solver.guess_shift)))
    best = solution
    for end in sorted(ends, key=lambda end: float(end.energy)):
        if end.energy < best.energy - _DROP:
            other = descend(problem, _symmetrised(problem, end.value))
            best = other if other.converged and other.energy < best.energy else best
    return with_builds_of(best, [run for run in runs if run is not best])


def with_builds_of(solution: Solution, others: list[Solution]) -> Solution:
    counts = solution.stats.keys() - {"num_steps"}
    totals = {name: sum(run.stats[name] for run in [solution, *others]) for name in counts}
    return tree.replace(solution, stats=solution.stats | totals)


def _symmetrised(problem: trust.Problem, density: Any) -> np.ndarray:
    """The density matrix of the fullest symmetric natural orbitals."""
    with jax.enable_x64(True):
        state = trust.FixedPoint().init(problem, density)
        nearest = state.frame.outward(state.frame.density(state.point.orbitals))
        return np.array(problem.unstacked(nearest))
