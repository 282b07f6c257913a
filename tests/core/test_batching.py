"""A solve under `vmap` gives what its members give alone, and spends little on those that ended."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scfjax
from scfjax import mixers
from scfjax.core.loop.batching import member_loop

CALLS = []


def counted(x):
    return jax.pure_callback(lambda x: CALLS.append(1) or x, x, x, vmap_method="sequential")


@jax.jit(static_argnames=("size", "branches"))
def powers(bases, limits, size, branches):
    def power(base, limit):
        def step(carry):
            # An inner `vmap` gives this sum a NumPy integer for its axis, and no name.
            return counted(carry[0]) + 1, base * jax.vmap(jnp.sum)(carry[1][:, None])

        start = jnp.int32(0), jnp.ones(size)
        return member_loop(lambda carry: carry[0] < limit, step, start, branches=branches)[1][0]

    return jax.vmap(jax.vmap(power, (None, 0)), (0, None))(bases, limits)


@given(
    st.lists(st.integers(0, 30), min_size=5, max_size=5),
    st.sampled_from([(1, False, 2), (1, True, 1), (10**4, False, 1)]),
)
def test_each_member_takes_its_own_steps(limits, case):
    (size, branches, waste), bases = case, np.array([0.5, 1.5])
    CALLS.clear()
    found = powers(bases, np.array(limits), size, branches)
    np.testing.assert_allclose(found, bases[:, None] ** limits)
    assert sum(limits) <= len(CALLS) <= waste * 2 * sum(limits)


def test_a_costly_branch_of_the_map_runs_only_for_the_members_that_take_it():
    def solve(takes_it, shared):
        def fn(y, _):
            return jax.lax.cond(takes_it, lambda: counted(y) * shared.mean(), lambda: y / 2) + 1

        return scfjax.fixed_point(fn, mixers.Linear(1.0), 0.0)

    CALLS.clear()
    sol = jax.vmap(solve, (0, None))(jnp.arange(4) == 0, jnp.full(10**5, 0.5))
    np.testing.assert_allclose(sol.value, 2, atol=1e-7)
    assert len(CALLS) == sol.stats["num_evals"][0]


@pytest.mark.parametrize("size", [3, 3000])
def test_a_batch_of_solves_is_the_loop_of_them(size):
    def solve(beta):
        mixer, rates = mixers.Broyden2(beta, 4), jnp.linspace(0.5, 1, size)
        return scfjax.fixed_point(lambda y, _: jnp.cos(rates * y), mixer, 0 * rates, throw=False)

    betas = jnp.array([0.2, 0.4, 0.6, 1.0])
    batched, looped = jax.vmap(solve)(betas), jax.lax.map(solve, betas)
    np.testing.assert_array_equal(batched.stats["num_evals"], looped.stats["num_evals"])
    np.testing.assert_allclose(batched.value, looped.value, atol=1e-12)
    assert batched.converged.all() and np.ptp(batched.stats["num_evals"]) > 0


@pytest.mark.parametrize(
    ("talk", "expected"),
    [
        (jax.lax.pmean, [3, 5]),
        (lambda y, name: jax.lax.ppermute(y, name, [(0, 1), (1, 0)]), [10 / 3, 14 / 3]),
    ],
)
def test_members_that_talk_to_each_other_step_together(talk, expected):
    def solve(shift):
        def fn(y, _):
            return shift + talk(y, "members") / 2

        return scfjax.fixed_point(fn, mixers.Linear(1.0), jnp.zeros(5000), tol=1e-6).value[0]

    found = jax.vmap(solve, axis_name="members")(jnp.array([1.0, 3.0]))
    np.testing.assert_allclose(found, expected, atol=1e-6)
