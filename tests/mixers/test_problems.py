"""Slow mixing and `Auto` take each test problem to its wanted solution, known some other way."""

import jax
import numpy as np
import pytest

import scfjax
from scfjax import mixers, problems
from scfjax.suites.maps import SUITE

# A β at which simple mixing converges.
SAFE_BETA = dict.fromkeys(SUITE.cases, 0.5) | {
    "BetheLattice": 0.1,
    "Bratu": 0.0005,
    "CurieWeiss": 0.1,
    "GrossPitaevskii": 0.01,
    "HardSpheres": 0.02,
    "HubbardRing": 0.1,
    "MaierSaupe": 0.1,
    "Noisy": 0.1,
    "PoissonBoltzmann": 0.02,
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", [name for name in problems.__all__ if "Abstract" not in name])
def test_slow_mixing_and_auto_end_at_the_wanted_solution(name):
    case = SUITE.cases[name]
    problem = case.problem()
    slow, fast = (
        scfjax.fixed_point(problem.fn, mixer, problem.y0, max_steps=50_000)
        for mixer in (mixers.Linear(SAFE_BETA[name]), mixers.Auto())
    )
    for sol in (slow, fast):
        assert case.accepts(np.asarray(SUITE.answer(sol)))
    assert jax.jit(lambda sol: problem.is_right(sol))(fast)
    assert fast.stats["num_evals"] < 0.6 * slow.stats["num_evals"]


@pytest.mark.parametrize(
    ("make", "values"),
    [
        (lambda x: problems.CurieWeiss(coupling=x), (0.5, 1.002, 3.0)),
        (lambda x: problems.MaierSaupe(coupling=x), (3.0, 4.6, 9.0)),
        (lambda x: problems.Extinction(fertility=x), (0.7, 1.05, 3.0)),
        pytest.param(lambda x: problems.HubbardRing(6, x), (0.5, 3.0, 8.0), marks=pytest.mark.slow),
        pytest.param(
            lambda x: problems.SpinGlass(temperature=x), (0.3, 1.5), marks=pytest.mark.slow
        ),
        pytest.param(
            lambda x: problems.HardSpheres(packing=x), (0.1, 0.45), marks=pytest.mark.slow
        ),
    ],
)
def test_the_right_state_follows_the_parameters(make, values):
    """Slow mixing defines it, on both sides of a transition. The secants end there or are wrong."""

    def solve(problem, mixer):
        sol = scfjax.fixed_point(problem.fn, mixer, problem.y0, max_steps=200_000)
        return sol, {"y": sol.value}

    solvers = [mixers.Linear(0.02), mixers.Broyden2(history=2)]
    found = scfjax.study(solve, list(map(make, values)), {"mixer": solvers}, progress=False)
    gaps = np.abs(np.diff(found["y"], axis=1)).reshape(len(values), -1).max(axis=1)
    assert found["right"][:, 0].all()
    assert found["right"][:, 1].tolist() == (found["converged"][:, 1] & (gaps < 1e-3)).tolist()
