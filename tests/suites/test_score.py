"""Scoring a solver: verdicts, counts, the ranking, and what is refused."""

import functools

import matplotlib
import numpy as np
import pytest
import scipy.optimize

import scfjax
from benchmarks.publishing import stored
from scfjax import mixers, ofdft, plot, suites, trust
from scfjax.suites.scores import Outcome
from tests.suites.baselines import STORED

matplotlib.use("agg")


def damped(residual, y, beta=1.0):
    while True:
        y = y + beta * residual(y)


@functools.cache
def on_the_magnet():
    solvers = {
        "plain": mixers.Linear(1.0),
        "secant": lambda problem: mixers.Anderson(history=problem.size),
        "outside": damped,
        "too slow": functools.partial(damped, beta=1e-3),
        "root": scipy.optimize.root,
        "liar": lambda residual, y0: y0,
        "oracle": lambda residual, y0: np.array([0.9575040240772688]),
        "gives up": lambda residual, y0: scipy.optimize.broyden1(residual, y0, maxiter=1),
    }
    return suites.score(solvers, "maps", only=["CurieWeiss"], progress=False)


def test_a_wrong_state_and_a_failure_are_told_from_the_right_answer():
    m, count = 0.1, 1
    while abs(np.tanh(2 * m) - m) > 1e-8:
        m, count = np.tanh(2 * m), count + 1
    found = {label: x["CurieWeiss"] for label, x in on_the_magnet().outcomes.items()}
    assert found["plain"] == found["outside"] == ("right", count)
    assert found["secant"].verdict == found["root"].verdict == "wrong"
    assert found["too slow"] == ("failed", 1000)
    assert (found["liar"], found["oracle"]) == (("failed", 1), ("right", 1))
    assert found["gives up"].verdict == "failed"
    study = on_the_magnet().study
    assert study["converged"].all() and study["right"].tolist() == [[True, False]]


def test_a_code_that_stops_at_its_own_looser_tolerance_is_told_so():
    def loose(residual, y0):
        return np.array([0.9575])

    with pytest.warns(UserWarning, match="IndexError"):
        suites.score(lambda residual, y0: residual(y0)[10**6], "maps", only=["CurieWeiss"])
    with pytest.raises(TypeError, match="qick"):
        suites.score(loose, "maps", qick=True)
    with pytest.warns(UserWarning, match="tighter tolerance"):
        assert suites.score(loose, "maps", only=["CurieWeiss"]).ranking["loose"].failed == 1


def test_right_answers_rank_before_costs():
    def outcomes(*cells):
        return {name: Outcome(*cell) for name, cell in zip("ab", cells, strict=False)}

    found = {
        "hasty": outcomes(("wrong", 1), ("right", 2)),
        "Auto()": outcomes(("right", 10), ("right", 10)),
        "partial": outcomes(("right", 30)),
        "lopsided": outcomes(("right", 1), ("right", 25)),
        "hopeless": outcomes(("failed", 9), ("failed", 9)),
    }
    score = suites.Score(found, "num_evals", None)
    assert list(score.ranking) == ["lopsided", "Auto()", "partial", "hasty", "hopeless"]
    assert score.ranking["lopsided"] == pytest.approx((2, 0, 0, 26, 0.5))
    assert score.ranking["hasty"] == pytest.approx((1, 1, 0, 2, 0.2))
    lines = [line.split() for line in str(score).splitlines()]
    assert ["a", "1", "10", "30", "wrong", "failed"] in lines
    assert ["b", "25", "10", "-", "2", "failed"] in lines
    ends = {line.get_label(): line.get_ydata()[[0, -1]].tolist() for line in score.profile().lines}
    assert ends == {"lopsided": [0.5, 1], "Auto()": [0, 1], "hasty": [0.5, 0.5], "hopeless": [0, 0]}


def test_bad_input_is_refused_by_name():
    for solver, suite, words in [
        (trust.Auto(), "maps", r"takes a mixer.*got a scfjax\.trust"),
        (mixers.Auto(), "molecules", "takes a solver of `trust`"),
        (mixers.Auto, "maps", "the class Auto"),
        (damped, "solids", "function of the problem alone"),
        (lambda problem: ofdft.Auto(), "maps", r"got a scfjax\.ofdft"),
        (lambda residual, y0: residual(np.zeros(7)), "maps", "start's shape"),
    ]:
        with pytest.raises(TypeError, match=words):
            suites.score(solver, suite, quick=True)
    with pytest.raises(ValueError, match="'solids'"):
        suites.score(mixers.Auto(), "metals")
    with pytest.raises(ValueError, match="'sloshing'"):
        suites.score(mixers.Auto(), "solids", only=["slabs"])


def test_plots_of_a_plain_study_do_not_reward_the_paramagnet():
    def solve(problem, mixer):
        return scfjax.fixed_point(problem.fn, mixer, problem.y0)

    # Below a coupling of 1 the paramagnet is the wanted state.
    magnets = [scfjax.problems.CurieWeiss(coupling=c) for c in (0.5, 2.0)]
    solvers = {"secant": mixers.Anderson(history=1), "slow": mixers.Linear(0.5)}
    found = scfjax.study(solve, magnets, {"mixer": solvers}, progress=False)
    assert found["converged"].all() and (np.diff(found["num_evals"]) > 0).all()
    lines = plot.performance_profile(found, "mixer").lines
    assert [line.get_ydata()[-1] for line in lines] == [0.5, 1]
    image = plot.heat_map(found, "mixer", "problem").images[0].get_array()
    assert image.mask.tolist() == [[False, False], [True, False]]


def test_a_profile_counts_a_higher_minimum_as_wrong():
    data = {"right": [[True, True, False]], "energy": [[-1, -2, -3]], "num_evals": [[1, 2, 3]]}
    coords = {"problem": np.arange(1), "solver": np.arange(3)}
    found = scfjax.Study(coords, {name: np.array(x) for name, x in data.items()}, {})
    for tolerance, shares in [({}, [0, 1, 0]), ({"energy_tol": np.inf}, [1, 1, 0])]:
        lines = plot.performance_profile(found, "solver", **tolerance).lines
        assert [line.get_ydata()[-1] for line in lines] == shares


@pytest.mark.parametrize("name", suites.NAMES)
def test_a_suite_is_complete_and_the_manual_has_its_baselines(name):
    suite, score = suites.load(name), suites.score({}, name)
    assert len(suite.cases) >= {"maps": 30, "solids": 20, "molecules": 25, "orbital_free": 13}[name]
    kinds = [{case.kind for case in suite.select(quick).values()} for quick in (True, False)]
    assert kinds[0] == kinds[1]
    assert all(case.source and case.reference_from for case in suite.cases.values())
    ours = [score.outcomes[label].keys() for each, label in STORED if each == name]
    assert len(ours) >= 2 and all(cases == suite.cases.keys() for cases in ours)
    published = [list(row.values())[:-1] for row in stored.load("suites_baselines")["tables"][name]]
    assert published == score.summary()[1:]


def test_an_energy_is_right_at_or_below_the_reference():
    case = suites.load("solids").cases["Fe"]
    verdicts = [case.accepts(case.reference + shift) for shift in (-0.1, 1e-5, 1e-4, np.nan)]
    assert verdicts == [True, True, False, False]
