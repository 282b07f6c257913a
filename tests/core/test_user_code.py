"""A function that reads a variable gives the answer for that variable's present value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import scfjax
from scfjax import mixers, trust


@pytest.mark.parametrize("kind", [float, np.array, jnp.array])
def test_a_map_reads_its_variables_afresh(kind, caplog):
    def fn(y, _):
        return y / 2 + offset

    for number in (1.0, 3.0):
        offset = kind(number)
        assert scfjax.fixed_point(fn, mixers.Linear(1), 0.0).value == pytest.approx(2 * number)
    with jax.log_compiles():
        scfjax.fixed_point(fn, mixers.Linear(0.9), 0.0)
    assert "Compiling" not in caplog.text


def test_so_does_a_branch_that_jax_has_traced_before(monkeypatch):
    def branch(y):
        return y / 2 + offset

    def fn(y, _):
        return jax.lax.cond(y > 0, branch, branch, y)

    for offset in (1.0, 3.0):
        assert scfjax.fixed_point(fn, mixers.Linear(1), 0.0).value == pytest.approx(2 * offset)
    monkeypatch.setattr(jax, "clear_caches", pytest.fail)
    scfjax.fixed_point(fn, mixers.Linear(1), 0.0)


def test_so_does_a_preconditioner():
    def fn(y, _):
        return y / 2 + 1

    mixer, counts = mixers.Linear(1, preconditioner=lambda r: gain * r), []
    for gain in (2.0, 1.0):  # noqa: B007
        counts.append(scfjax.fixed_point(fn, mixer, 0.0, tol=1e-3).stats["num_evals"])
    assert counts == [2, 11]


def test_so_does_an_energy_of_the_density_matrix():
    problem = trust.Problem(np.eye(2), 2, lambda d: 2 * level * d[0, 0] + d[0, 1] ** 2)
    for level in (-1.0, -3.0):
        assert trust.minimise(problem, trust.DIIS()).energy == pytest.approx(2 * level)


def test_so_does_a_study():
    def solve(start):
        return scfjax.fixed_point(lambda y, _: y / 2, mixers.Linear(1), start, tol=tol)

    counts = []
    for tol in (0.2, 1e-3):  # noqa: B007
        counts += scfjax.study(solve, [1.0], progress=False)["num_evals"].tolist()
    assert counts == [3, 10]
