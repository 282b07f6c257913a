"""A loop that runs in stretches gives what it gives in one piece, and compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import scfjax
from scfjax import mixers
from scfjax.core.loop import stretches
from scfjax.studies import batches
from tests.families import FAMILIES


@pytest.fixture(autouse=True)
def a_step_at_a_time(monkeypatch):
    monkeypatch.setattr(stretches, "_MOST_SECONDS", 0)
    monkeypatch.setattr(batches, "_LEAST_STEPS", 1)


def cosine(a, y0=np.zeros(3), **options):
    return scfjax.fixed_point(lambda y, _: jnp.cos(a * y), mixers.Linear(0.7), y0, **options)


@pytest.mark.parametrize("family", ["mixers", "trust", "ofdft", "ksdft"])
def test_the_iterates_do_not_depend_on_the_stretches(family, monkeypatch, caplog):
    with jax.log_compiles():
        short = FAMILIES[family]()
    monkeypatch.setattr(stretches, "_SECONDS", 1e9)
    monkeypatch.setattr(stretches, "_MOST_SECONDS", 1e9)
    long = FAMILIES[family]()
    assert short.stats["num_steps"] > 3 and caplog.text.count("Compiling jit(_advance)") <= 1
    np.testing.assert_array_equal(short.value, long.value)
    np.testing.assert_array_equal(short.history["residual_norm"], long.history["residual_norm"])


def test_nested_vmaps_compile_the_loop_once(caplog):
    def solve(a, start):
        return cosine(a, jnp.full(3, start))

    both = jax.vmap(jax.vmap(solve, (0, None)), (None, 0))
    with jax.log_compiles():
        sol = both(jnp.array([0.5, 1.0]), jnp.array([0.0, 0.1, 0.2]))
    assert caplog.text.count("Compiling jit(_advance)") == 1
    np.testing.assert_allclose(sol.value[:, 1], 0.7390851332, atol=1e-8)
    alone = [cosine(a).stats["num_evals"] for a in (0.5, 1.0)]
    np.testing.assert_array_equal(sol.stats["num_evals"][0], alone)


def test_the_users_arrays_stay_theirs():
    y0 = jnp.zeros(3)
    first = cosine(1.0, y0, max_steps=3, throw=False)
    cosine(1.0, y0, resume=first)
    jax.vmap(cosine, (0, None))(jnp.ones(2), y0)
    assert not any(leaf.is_deleted() for leaf in jax.tree.leaves((y0, first)))


def test_a_study_whose_second_solve_starts_from_the_first():
    def solve(problem, a):
        rough = cosine(a, tol=1e-2)
        return cosine(problem * a, rough.value)

    found = scfjax.study(solve, [1.0, 1.1], {"a": [0.3, 1.0]}, progress=False)
    alone = solve(1.1, 1.0)
    assert found["converged"].all() and found["num_evals"][1, 1] == alone.stats["num_evals"]
    history = found.history["residual_norm"][1, 1]
    np.testing.assert_allclose(history, alone.history["residual_norm"], rtol=1e-6)


@pytest.mark.parametrize(("seconds", "steps"), [(0.01, 200), (0.5, 16), (2.0, 8), (100.0, 4)])
def test_the_pace_follows_the_clock(seconds, steps, monkeypatch):
    monkeypatch.undo()
    pace = stretches.Pace(4)
    pace.learn(seconds)
    assert pace.steps == steps
