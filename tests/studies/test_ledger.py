import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import scfjax
from scfjax import CheckpointError, mixers
from scfjax.problems import Chandrasekhar
from scfjax.studies import batches, ledger

PROBLEMS = [Chandrasekhar(6, albedo) for albedo in (0.3, 0.6, 1.5)]
GRID = {"history": [2, 3], "beta": [0.2, 0.5, 1.0]}


def solve(problem, beta, history, tol=1e-8):
    mixer = mixers.Johnson(beta, history)
    return scfjax.fixed_point(problem.fn, mixer, problem.y0, tol=tol, max_steps=30)


def run(path, solve=solve, problems=PROBLEMS, grid=GRID):
    return scfjax.study(solve, problems, grid, memory_limit=5e4, checkpoint=path, progress=False)


def count_chunks(set_attribute, then=lambda count: None):
    calls, chunk = [], batches._solve_chunk

    def counted(*args, **kwargs):
        calls.append(None)
        then(len(calls))
        return chunk(*args, **kwargs)

    set_attribute(batches, "_solve_chunk", counted)
    return calls


@pytest.mark.thorough
def test_a_killed_study_goes_on_with_the_same_results(tmp_path, monkeypatch):
    path = tmp_path / "study.npz"
    code = (
        "import os, sys, jax; jax.config.update('jax_enable_x64', True);"
        "from tests.studies.test_ledger import count_chunks, run;"
        "count_chunks(setattr, lambda count: count == 5 and os.kill(os.getpid(), 9));"
        "run(sys.argv[1])"
    )
    environment = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": str(Path(__file__).parents[2])}
    assert (
        subprocess.run([sys.executable, "-c", code, path], env=environment).returncode
        == -signal.SIGKILL
    )

    calls = count_chunks(monkeypatch.setattr)
    whole = run(None)
    unbroken, resumed = len(calls), run(path)
    assert 0 < len(calls) - unbroken < unbroken
    calls.clear()
    for found in (resumed, run(path)):
        np.testing.assert_equal(vars(found), vars(whole))
    assert calls == [] and not whole["converged"].all()


def test_the_file_of_another_study_is_refused_and_kept(tmp_path, monkeypatch):
    path, grid = tmp_path / "study.npz", {"history": [2], "beta": [0.2, 0.5, 1.0]}
    first = run(path, grid=grid)
    content = path.read_bytes()
    for other, cause in [
        ({"problems": [*PROBLEMS[:2], Chandrasekhar(6, 1.4)]}, "other problems"),
        ({"grid": grid | {"beta": [0.2, 0.5, 0.9]}}, "other settings"),
        (
            {"solve": lambda problem, **setting: solve(problem, tol=1e-7, **setting)},
            "something else",
        ),
    ]:
        with pytest.raises(CheckpointError, match=cause):
            run(path, **{"grid": grid} | other)
    assert path.read_bytes() == content

    monkeypatch.setattr(ledger, "_code", lambda: "a later release")
    with pytest.warns(UserWarning, match="another version"):
        np.testing.assert_equal(run(path, grid=grid).data, first.data)
    scfjax.save(path, {"y": np.ones(2)})
    with pytest.raises(CheckpointError, match="holds no study"):
        run(path, grid=grid)
    with pytest.raises(FileNotFoundError, match="no folder"):
        run(tmp_path / "missing" / "study.npz", grid=grid)


@pytest.mark.thorough
def test_so_is_that_of_a_solve_with_its_operands_swapped(tmp_path):
    options = {"path": tmp_path / "study.npz", "grid": {"a": [0.3, 0.6], "b": [0.9]}}
    run(solve=lambda problem, a, b: solve(problem, a / b, 2), **options)
    with pytest.raises(CheckpointError, match="something else"):
        run(solve=lambda problem, a, b: solve(problem, b / a, 2), **options)


def test_problems_that_another_version_held_in_other_arrays_are_known_by_their_energies(
    tmp_path, monkeypatch
):
    def halve(problem, beta):
        sol = scfjax.fixed_point(
            lambda y, a: y / 2 + a, mixers.Linear(beta), 0.0, problem["a"], max_steps=40
        )
        return sol, {"energy": sol.value}

    options = {"path": tmp_path / "study.npz", "solve": halve, "grid": {"beta": [1.0, 2.0]}}
    first = run(problems=[{"a": 1.0}, {"a": 2.0}], **options)
    monkeypatch.setattr(ledger, "_code", lambda: "a later release")
    for other in (2.1, np.nan):  # The last has no solution.
        with pytest.raises(CheckpointError, match="other problems"):
            run(problems=[{"a": 1.0, "b": 0.0}, {"a": other, "b": 0.0}], **options)
    with pytest.warns(UserWarning, match="another version"):
        again = run(problems=[{"a": 1.0, "b": 0.0}, {"a": 2.0, "b": 0.0}], **options)
    np.testing.assert_equal(again.data, first.data)
