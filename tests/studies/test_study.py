import functools
import itertools
from unittest import mock

import jax
import matplotlib
import numpy as np
import optimistix as optx
import pytest

import scfjax
from scfjax import ksdft, mixers, ofdft, plot, trust
from scfjax.problems import Chandrasekhar
from scfjax.studies import batches
from tests import families

matplotlib.use("agg")
ALBEDOS = {"thin": 0.3, "thick": 0.6, "impossible": 1.5}
GRID = {"history": [3, 5], "beta": [0.1, 0.3, 0.5, 0.8, 1]}
traces = []


def solve(problem, beta, history=3, **options):
    traces.append(history)
    mixer = mixers.MSBB(beta, history=history)
    return scfjax.fixed_point(problem.fn, mixer, problem.y0, max_steps=60, **options)


@functools.cache
def results():
    traces.clear()
    problems = {name: Chandrasekhar(10, albedo) for name, albedo in ALBEDOS.items()}
    with mock.patch.object(batches, "_map_members", wraps=batches._map_members) as mapped:
        found = scfjax.study(solve, problems, GRID, memory_limit=1e5)
    # For each history: one trace for the shapes, and one in the one program, with its two maps.
    assert traces == [3, 3, 5, 5] and mapped.call_count == 4
    return found


def test_a_study_is_the_separate_solves_with_failures_marked(capsys):
    found = results()
    assert found["converged"][:2].all() and not found["converged"][2].any()
    assert set(found["result"][2].ravel()) <= {"stalled", "max_steps_reached", "diverged"}
    table, dataset = found.to_pandas(), found.to_xarray()
    for name, history, beta in itertools.product(["thin", "thick"], *GRID.values()):
        sol = solve(Chandrasekhar(10, ALBEDOS[name]), float(beta), history)
        assert table.loc[name, history, beta]["num_evals"] == sol.stats["num_evals"]
        norms = dataset["history_residual_norm"].sel(problem=name, beta=beta, history=history)
        np.testing.assert_allclose(norms, sol.history["residual_norm"], atol=1e-10)
    with pytest.raises(scfjax.ConvergenceError):
        solve(Chandrasekhar(10, 1.5), 0.5)


@pytest.mark.thorough
def test_problems_of_other_shapes_and_whole_solvers_as_settings(capsys):
    def run(problem, mixer):
        return scfjax.fixed_point(problem.fn, mixer, problem.y0)

    problems = [Chandrasekhar(4, 0.5), Chandrasekhar(6, 0.5), Chandrasekhar(4, 0.9)]
    methods = {"plain": mixers.Linear(1.0), "MSBB": mixers.MSBB(history=2)}
    found = scfjax.study(run, problems, {"mixer": methods})
    expected = [[run(p, m).stats["num_evals"] for m in methods.values()] for p in problems]
    np.testing.assert_array_equal(found["num_evals"], expected)
    assert np.isnan(found.history["step_size"][:, 0]).all()
    assert capsys.readouterr().err.endswith("6/6\n")


def test_arrays_beside_the_solution_are_kept_and_the_problem_judges_what_is_right():
    class Thin(Chandrasekhar):
        def is_right(self, solution):
            return solution.value.max() < 1.2

    def run(pair):
        sol = scfjax.fixed_point(pair[0].fn, mixers.Linear(pair[1]), pair[0].y0)
        return sol, {"h": sol.value}, 2 * sol.value, 3j * sol.value

    problems = [Thin(2, 0.3), Thin(3, 0.6)]
    found = scfjax.study(run, [(problem, 1.0) for problem in problems], progress=False)
    assert found["converged"].all() and found["right"].tolist() == [True, False]
    for row, problem in zip(found["h"], problems, strict=True):
        h, rest = np.split(row, [problem.size])
        assert np.abs(problem.residual(h)).max() < 1e-8 and np.isnan(rest).all()
    np.testing.assert_allclose(found["output"][1] * 1.5j, found["output_1"][1])
    assert found.to_xarray()["h"].dims == ("problem", "h_0") and "h" not in found.to_pandas()


def test_a_study_takes_optimistix_solvers():
    def run(slope):
        plain = optx.FixedPointIteration(1e-9, 1e-9)
        sol = optx.fixed_point(lambda y, _: slope * y + 1, plain, 0.0, max_steps=60, throw=False)
        return sol, {"y": sol.value}

    found = scfjax.study(run, [0.5, 0.99], progress=False)
    assert found["result"].tolist() == ["converged", "max_steps_reached"]
    assert found["y"][0] == pytest.approx(2) and found.to_xarray()["num_steps"][1] == 60


def crystals():
    return [families.aluminium(12).scaled(scale) for scale in (0.999, 1.0)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("run", "problems"),
    [
        (
            lambda p, x: ofdft.minimise(p, None, ofdft.LBFGS(ofdft.preconditioners.Lindhard(x))),
            crystals,
        ),
        (lambda p, x: ksdft.solve(p, mixers.MSBB(x)), lambda: list(map(ksdft.Problem, crystals()))),
        (
            lambda p, x: trust.minimise(p, trust.DIIS(level_shift=x)),
            lambda: [trust.Problem(s * np.eye(6), 6, families.chain_energy) for s in (1.0, 1.2)],
        ),
    ],
)
def test_every_family(run, problems):
    found = scfjax.study(run, problems(), {"x": [0.2, 0.7]})
    expected = [[run(problem, x).energy for x in (0.2, 0.7)] for problem in problems()]
    assert found["converged"].all()
    np.testing.assert_allclose(found["energy"], expected, atol=1e-9)


def test_bad_studies_are_refused():
    problem = Chandrasekhar(10)
    with pytest.raises(TypeError, match=r"\[problem\]"):
        scfjax.study(solve, problem, {"beta": [0.5]})
    with pytest.raises(ValueError, match="`beta` needs a list"):
        scfjax.study(solve, [problem], {"beta": 0.5})
    with pytest.raises(TypeError, match="must return one solution"):
        scfjax.study(lambda problem: problem.y0, [problem])
    with pytest.raises(scfjax.MemoryLimitError):
        scfjax.study(solve, [Chandrasekhar(10**9)], {"beta": [0.5]})


def test_plots_show_the_data_and_leave_failures_out():
    found = results()
    image = plot.heat_map(found, "beta", "problem").images[0].get_array()
    np.testing.assert_allclose(image[:2], found["num_evals"][:2].mean(1))
    assert image.mask[2].all()

    lines = plot.performance_profile(found, "history").lines
    wins = found["num_evals"][:2, 1] <= found["num_evals"][:2, 0]
    assert lines[1].get_ydata()[0] == pytest.approx(wins.sum() / 15)
    assert [line.get_ydata()[-1] for line in lines] == pytest.approx([2 / 3] * 2)

    failed = jax.device_get(solve(Chandrasekhar(10, 1.5), 0.5, throw=False))
    (line,) = plot.convergence({"MSBB": failed}).lines
    assert line.get_label() == "MSBB (not converged)"
    np.testing.assert_array_equal(line.get_ydata(), failed.history["residual_norm"])
    with pytest.raises(ValueError, match="'beta'"):
        plot.heat_map(found, "alpha", "history")
