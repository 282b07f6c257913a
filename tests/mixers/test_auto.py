"""`Auto` ends where slow mixing would, and still finds a fixed point that only repels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scfjax
from scfjax import mixers, problems
from tests.systems import difference

MAGNET = problems.CurieWeiss()
ORDERED = 0.957504


def drive(mixer, residual, y, steps=200):
    """The last point, and the evaluations that it took to a residual of 1e-8."""
    state = mixer.init(y)
    for count in range(1, steps + 1):
        found = residual(y)
        if np.linalg.norm(found) < 1e-8:
            return y, count
        y, state = mixer.step(y, found, state)
    raise AssertionError(f"no convergence in {steps} evaluations")


@pytest.mark.thorough
def test_each_way_in_has_its_default_and_can_ask_for_the_other():
    def ends(front_door, function, **settings):
        return front_door(function, mixers.Auto(**settings), MAGNET.y0).value[0]

    assert ends(scfjax.fixed_point, MAGNET.fn) == pytest.approx(ORDERED)
    assert ends(scfjax.fixed_point, MAGNET.fn, attracting=False) == pytest.approx(0, abs=1e-8)
    assert ends(scfjax.root_find, MAGNET.residual) == pytest.approx(0, abs=1e-8)
    assert ends(scfjax.root_find, MAGNET.residual, attracting=True) == pytest.approx(ORDERED)
    with pytest.raises(TypeError, match="attracting"):
        mixers.Auto(attracting="yes")


def test_a_loop_of_ones_own_takes_either_sign_or_the_steps_of_fixed_point():
    for sign in (1, -1):
        y, count = drive(mixers.Auto(), lambda y, s=sign: s * (np.cos(y) - y), np.ones(1))
        assert y[0] == pytest.approx(0.73908513) and count < 12
    looped = scfjax.fixed_point(MAGNET.fn, None, MAGNET.y0)
    y, count = drive(mixers.Auto(attracting=True), MAGNET.residual, MAGNET.y0)
    assert count == looped.stats["num_evals"]
    np.testing.assert_allclose(y, looped.value, rtol=1e-13)


@given(seed=st.integers(0, 10_000))
def test_each_magnet_orders_on_the_side_where_it_started(seed):
    rng = np.random.default_rng(seed)
    y0 = rng.choice([-1, 1], 3) * 10 ** rng.uniform(-4, 0, 3)
    sol = scfjax.fixed_point(MAGNET.fn, None, y0)
    np.testing.assert_allclose(sol.value, ORDERED * np.sign(y0), atol=1e-6)


def from_each(problem, starts):
    solve = jax.jit(lambda y: jax.lax.map(lambda x: scfjax.fixed_point(problem.fn, None, x), y))
    sol = solve(starts)
    return np.asarray(sol.value), np.asarray(sol.stats["num_evals"])


def test_em_from_random_starts():
    starts = np.random.default_rng(7).uniform([0.05, 0.2, 0.2], [0.95, 5, 5], (100, 3))
    values, counts = from_each(problems.PoissonMixture(), starts)
    np.testing.assert_allclose(np.sort(values[:, 1:]), [[1.2561, 2.6634]] * 100, atol=1e-4)
    assert counts.mean() < 40  # plain EM takes about 2000


def test_a_small_moment_grows_under_a_large_charge_wave():
    ring, rng = problems.HubbardRing(), np.random.default_rng(0)
    moments = np.geomspace(1e-4, 1, 9)[:, None, None] * (ring.y0 - 0.5)
    values, _ = from_each(ring, 0.5 + moments + rng.normal(0, 0.1, (9, 1, 14)))
    np.testing.assert_allclose(abs(values[:, 0] - values[:, 1]), 0.619618, atol=1e-6)


def van_der_pol(y):
    return jnp.stack([y[1], (1 - y[0] ** 2) * y[1] - y[0]])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("residual", "root"),
    [
        (lambda y: jnp.array([1, -2], y.dtype) * (y + 1), -1),
        (lambda y: y / 100 + 0.01, -1),
        (lambda y: jnp.exp(y) - 1, 0),
        (lambda y: jnp.tanh(y - 1), 1),
        (jnp.log, 1),
        (van_der_pol, 0),
    ],
    ids=["saddle", "slow", "blows up", "levels off", "leaves its domain", "circles"],
)
def test_the_only_fixed_point_repels(residual, root):
    for dtype in (np.float64, np.float32):
        y0 = np.array([0.5, 0.7], dtype)
        sol = scfjax.fixed_point(lambda y, _: y + residual(y), None, y0, max_steps=250)
        np.testing.assert_allclose(sol.value, root, atol=1e-6 if dtype is np.float64 else 2e-2)


def test_the_message_says_when_any_root_was_taken():
    assert "may repel" in scfjax.fixed_point(lambda y, _: 2 * y + 1, None, 0.0).message
    assert scfjax.root_find(lambda y, _: y + 1, None, 0.0).message == "Converged."


def slow_mixing(fn, y):
    return jax.lax.fori_loop(0, 100_000, lambda _, y: (y + fn(y, None)) / 2, jnp.asarray(y))


def deconvolution(u, _):
    """Richardson-Lucy, with zeros in the answer."""
    x = np.arange(12.0)
    blur = np.exp(-((x[:, None] - x) ** 2) / 2)
    blur /= blur.sum(0)
    return u * (blur.T @ (np.array([1, 0, 2, 9, 20, 8, 1, 0, 3, 7, 2, 1]) / (blur @ u)))


def test_a_multiplicative_update_ends_on_the_right_side_of_zero():
    starts = np.vstack([np.ones(12), np.random.default_rng(14).random((19, 12)) + 0.1])
    wanted = slow_mixing(deconvolution, starts[0])
    for y0 in starts:
        sol = scfjax.fixed_point(deconvolution, None, y0)
        np.testing.assert_allclose(sol.value, wanted, atol=1e-5)
        assert sol.message == "Converged." and sol.stats["num_evals"] < 120


def test_the_way_back_across_zero_conserves_what_the_map_does():
    def replicator(y, args):
        fitness = args[0] - args[1] @ y
        return y + 0.2 * y * (fitness - y @ fitness / y.sum())

    rng = np.random.default_rng(0)
    for _ in range(40):
        root, y0 = rng.normal(size=(12, 12)), rng.uniform(0.05, 0.5, 12)
        args = rng.normal(size=12), root @ root.T / 12
        y = scfjax.fixed_point(replicator, None, y0, args).value
        fitness = args[0] - args[1] @ y
        assert y.sum() == pytest.approx(y0.sum()) and y.min() > -1e-5
        assert np.max(fitness - y @ fitness / y.sum()) < 1e-3  # nobody could invade


def test_a_slow_map_may_still_cross_zero():
    sol = scfjax.fixed_point(lambda y, _: y - 0.01 * (y + 3 + 0.1 * y**3), None, np.ones(3))
    assert np.all(sol.value < -2) and sol.stats["num_evals"] < 25


def test_a_step_that_all_but_lands_is_followed_by_a_whole_one():
    """What is left lies nearly across the step, so its small part along it shows no repulsion."""
    mixer, y = mixers.Auto(attracting=True, first_beta=1.0), np.array([100.0, 0.0])
    y, state = mixer.step(y, np.array([1.0, 0.0]), mixer.init(y))
    assert mixer.step(y, np.array([0.005, 0.2]), state)[0][1] == pytest.approx(0.2, rel=0.1)


def test_a_plateau_is_crossed_in_growing_steps():
    def fn(y, _):
        return y + jnp.clip(1e4 - y, -1, 1) + jnp.maximum(1 - y, 0)

    sol = scfjax.fixed_point(fn, None, 0.0)
    assert sol.value == pytest.approx(1e4) and sol.stats["num_evals"] < 60


@pytest.mark.parametrize("jump", [10, 1e3, 1e6])
def test_a_map_that_changes_under_way_does_not_trap_it(jump):
    """As when an eigensolver finds a lower state, just before convergence."""
    rates, target = np.geomspace(0.3, 5, 8), np.arange(8.0)
    jumped = []

    def residual(y):
        if not jumped and np.linalg.norm(rates * (target - y)) < 1e-5:
            jumped.append(np.linalg.norm(rates * (target - y)) * jump * np.cos(target))
        return rates * (target - y) + sum(jumped)

    y, count = drive(mixers.Auto(attracting=True), residual, np.ones(8))
    np.testing.assert_allclose(y, target + jumped[0] / rates, atol=1e-7)
    assert count < 50


def test_a_saturating_map_does_not_swing_from_side_to_side():
    """The occupations of levels that repel one another strongly, at a low temperature."""
    levels = np.linspace(-1, 1, 6)

    def fn(y, _):
        return jax.nn.sigmoid(-(levels + 4 * (y - 0.5) + 2 * (y.sum() - 2)) / 0.02)

    sol = scfjax.fixed_point(fn, None, np.ones(6))
    assert sol.stats["num_evals"] < 150  # 67 to 105 by rounding; a mixer that swings never ends


@pytest.mark.thorough
def test_the_unrolled_derivative_goes_through_shifted_steps():
    @jax.jit
    def progress(coupling):
        problem = problems.CurieWeiss(2, coupling)
        options = {"max_steps": 5, "throw": False, "adjoint": scfjax.Unrolled()}
        sol = scfjax.fixed_point(problem.fn, mixers.Auto(4), jnp.array([0.1, 0.03]), **options)
        return sol.state.y.sum(), sol.state.mixer.memory.shift

    assert progress(2.0)[1] > 0
    expected = difference(lambda c: progress(c)[0], 2.0, 1e-6)
    assert jax.jit(jax.grad(lambda c: progress(c)[0]))(2.0) == pytest.approx(expected, rel=1e-5)
