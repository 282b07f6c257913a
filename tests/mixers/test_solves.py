import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scfjax
from scfjax import RESULTS, mixers
from scfjax.mixers.least_squares import _lapack_pivots, _portable_pivots
from scfjax.problems import Bratu, Chandrasekhar, Noisy
from tests.published import hold
from tests.systems import difference

KINDS = {
    "Auto": lambda **k: mixers.Auto(6, **k),
    "Linear": mixers.Linear,
    "Anderson": lambda **k: mixers.Anderson(history=6, **k),
    "EN": lambda **k: mixers.EirolaNevanlinna(history=6, group_size=2, update="hybrid-I", **k),
    "MSBB": mixers.MSBB,
    "SQUAREM": mixers.SQUAREM,
    "VanderbiltLouie": lambda **k: mixers.VanderbiltLouie(history=6, **k),
}
every_kind = pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)


def nested(y, args):
    z, (a, b) = y["z"], y["pair"]
    return {"z": 0.3 * z.conj() + 1j * a, "pair": (jnp.cos(a), 0.2 * jnp.abs(z).sum() - b / 2)}


@pytest.mark.thorough
@every_kind
def test_nested_complex_float32_input_smaller_than_the_history(make):
    y0 = {"z": np.ones(1, np.complex64), "pair": (np.float32(1), np.zeros((1, 1), np.float32))}
    sol = scfjax.fixed_point(nested, make(weight={"z": 2.0, "pair": 1.0}), y0)
    chex.assert_trees_all_equal_dtypes(sol.value, y0)
    assert sol.value["z"][0] == pytest.approx(0.7390851j / 1.3, abs=3e-4)


@pytest.mark.thorough
@every_kind
def test_degenerate_histories_give_finite_steps_and_gradients(make):
    """A zero residual first, then repeats, dependent columns, and an exact fixed point."""
    mixer, v = make(), jnp.array([1.0, -2.0, 0.5])

    def last(sizes):
        def advance(state, size):
            y, state = mixer.step(size * v, -size * v, state)
            return state, y

        return jnp.sum(jax.lax.scan(advance, mixer.init(v), sizes)[1] ** 2)

    value, gradient = jax.jit(jax.value_and_grad(last))(jnp.array([0.0, 0, 1, 1, 2, 3, 3, 0, 0]))
    assert np.isfinite(value) and np.isfinite(gradient).all()


@pytest.mark.thorough
@every_kind
@given(seed=st.integers(0, 1000))
def test_charge_is_conserved(make, seed):
    rng = np.random.default_rng(seed)
    mixer, y = make(weight=rng.uniform(0.1, 9, 7), preconditioner=0.7), np.ones(7)
    state = mixer.init(y)
    for _ in range(10):
        change = rng.normal(size=7)
        y, state = mixer.step(y, change - change.mean(), state)
        assert y.sum() == pytest.approx(7, abs=1e-9 * (1 + float(abs(y).max())))


def test_an_exact_preconditioner_solves_in_one_step():
    matrix = jnp.array([[50.0, 1], [2, 0.1]])
    exact = mixers.Linear(1.0, preconditioner=lx.MatrixLinearOperator(jnp.linalg.inv(matrix)))
    sol = scfjax.root_find(lambda y, b: b - matrix @ y, exact, jnp.zeros(2), jnp.ones(2))
    assert sol.stats["num_evals"] == 2


def test_a_weight_is_a_change_of_variables():
    root, problem = np.linspace(0.2, 3, 200), Noisy(noise=0, relative_noise=0)
    options = {"max_steps": 8, "throw": False}
    weighted = mixers.MSBB(weight=lambda v: root**2 * v)
    a = scfjax.root_find(problem.residual, weighted, problem.y0, **options)
    b = scfjax.root_find(
        lambda x, _: root * problem.residual(x / root), mixers.MSBB(), problem.y0, **options
    )
    np.testing.assert_allclose(root * a.state.y, b.state.y, atol=1e-10)
    assert np.all(a.history["predicted_step"][1:] > 0) and np.all(a.history["step_size"] <= 0.2)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "problem", "betas"),
    [
        ("Bratu", Bratu(), (2e-4, 1.2e-3)),
        ("H-equation", Chandrasekhar(), (0.1, 3)),
        ("Noisy", Noisy(), (0.05, 2)),
    ],
)
def test_auto_is_near_the_best_tuned_mixer_at_any_scale(name, problem, betas):
    def scaled(y, scales):
        return scales[1] * problem.residual(y / scales[0])

    def count(mixer, x=1.0, f=1.0):
        sol = scfjax.root_find(
            scaled, mixer, x * problem.y0, (x, f), tol=abs(f) * 1e-8, throw=False
        )
        return int(sol.stats["num_evals"]) if sol.converged else np.inf

    kinds = (mixers.Anderson, mixers.Broyden2)
    best = min(count(kind(beta)) for kind in kinds for beta in np.geomspace(*betas, 12))
    plain = count(mixers.Auto())
    assert plain <= 1.5 * best
    hold(plain, "mixers_speed/evaluations", "scfjax Auto", name)
    # The noise is drawn from the bits of y, so one run is one draw, and another on each machine.
    nudges = 1 + 1e-13 * np.arange(15 if name == "Noisy" else 1)
    for x, f in ((1e6, 1e6), (1e-6, 1.0), (1.0, 1e-8), (1e3, 1e9), (1.0, -1.0)):
        draws = [count(mixers.Auto(), float(x * nudge), f) for nudge in nudges]
        assert np.median(draws) <= 1.3 * plain + 6 and np.isfinite(draws).all()


def test_the_h_equation_has_its_known_mean():
    problem = Chandrasekhar(100, 0.9999)
    sol = scfjax.fixed_point(problem.fn, None, problem.y0)
    assert sol.value.mean() == pytest.approx(2 * (1 - 0.01) / 0.9999, abs=1e-6)


def test_auto_backs_off_from_nan():
    sol = scfjax.root_find(lambda y, _: -jnp.log(y) - 8, mixers.Auto(), 1.0)
    assert np.isnan(sol.history["residual_norm"][: sol.stats["num_steps"]]).any()
    assert sol.value == pytest.approx(np.exp(-8))


@pytest.mark.parametrize(
    ("fn", "mixer", "result"),
    [
        (lambda y, _: y + 1, mixers.Auto(), RESULTS.diverged),
        (lambda y, _: y + y * y + 1, mixers.Auto(), RESULTS.stalled),
        (lambda y, _: y + 1, mixers.Linear(), RESULTS.stalled),
        (lambda y, _: y + y * y + 1, mixers.Linear(), RESULTS.diverged),
        (lambda y, _: jnp.sqrt(y - 1), mixers.Auto(), RESULTS.nonfinite),
        (lambda y, _: 0.999 * y + 1, mixers.Linear(), RESULTS.max_steps_reached),
    ],
)
def test_failures_say_what_happened_and_keep_the_best_iterate(fn, mixer, result):
    with pytest.raises(scfjax.ConvergenceError) as caught:
        scfjax.fixed_point(fn, mixer, 0.5)
    sol = caught.value.solution
    assert sol.result == result and np.isfinite(sol.value)


def test_a_tolerance_beyond_float32_names_x64():
    """The map is so steep at √2 that it moves each float32 there, and no residual rounds to 0."""
    with pytest.raises(scfjax.ConvergenceError, match="jax_enable_x64"):
        scfjax.fixed_point(
            lambda y, _: y + 2 * (2 - y * y), None, jnp.float32(1), tol=1e-9, max_steps=80
        )


def test_a_wrong_layout_is_named():
    y0 = {"a": jnp.zeros(3)}
    with pytest.raises(ValueError, match=r"shape \(2,\) at \['a'\], but y has \(3,\)"):
        scfjax.fixed_point(lambda y, _: {"a": jnp.zeros(2)}, None, y0)
    with pytest.raises(ValueError, match="tree structure"):
        scfjax.fixed_point(lambda y, _: [y["a"]], None, y0)
    with pytest.raises(ValueError, match="given to init"):
        mixers.MSBB().step(jnp.zeros(2), jnp.zeros(2), mixers.MSBB().init(jnp.zeros(3)))
    with pytest.raises(ValueError, match="blocks"):
        mixers.MSBB(blocks={"b": 0}).init(y0)
    with pytest.raises(ValueError, match="update"):
        mixers.Multisecant(update="III")
    with pytest.raises(jax.errors.TracerArrayConversionError, match="jit=False"):
        scfjax.fixed_point(lambda y, _: np.cos(y), None, 1.0)


@pytest.mark.thorough
def test_every_way_in_takes_the_same_steps():
    problem, mixer = Chandrasekhar(100), mixers.Anderson(history=4)
    looped = scfjax.fixed_point(problem.fn, mixer, problem.y0, tol=1e-9)
    steps = int(looped.stats["num_evals"])
    y, state = problem.y0, mixer.init(problem.y0)
    for _ in range(steps - 1):
        y, state = mixer.step(y, problem.fn(y) - y, state)
    np.testing.assert_allclose(y, looped.value, atol=1e-11)

    def in_place(y, args):
        y += np.asarray(problem.residual(y))
        return y, {"label": "anything", "mean": y.mean()}

    hosted = scfjax.fixed_point(in_place, mixer, problem.y0, tol=1e-9, has_aux=True, jit=False)
    assert hosted.stats["num_evals"] == steps and hosted.aux["label"] == "anything"
    np.testing.assert_allclose(hosted.value, looped.value, atol=1e-11)

    solver = scfjax.Mixing(mixer, rtol=1e-10, atol=1e-10)
    for front_door, fn in ((optx.fixed_point, problem.fn), (optx.root_find, problem.residual)):
        np.testing.assert_allclose(front_door(fn, solver, problem.y0).value, y, atol=1e-8)


def test_the_default_in_optimistix_is_that_of_each_call():
    solver = scfjax.Mixing(mixers.Auto())
    found = optx.fixed_point(lambda y, _: {"m": jnp.tanh(2 * y["m"])}, solver, {"m": 0.1})
    assert found.value["m"] == pytest.approx(0.9575040)
    assert optx.root_find(lambda y, _: y**2 - 2, solver, 1.0).value == pytest.approx(2**0.5)


def test_a_runaway_does_not_meet_the_relative_tolerance():
    solver = scfjax.Mixing(mixers.Auto())
    found = optx.fixed_point(lambda y, _: y + jnp.exp(y) - 2, solver, jnp.array([0.5]))
    assert found.value == pytest.approx(np.log(2))


def test_the_map_may_be_another_program():
    def cosine(y, _):
        code = f"import math; print(math.cos({float(y)!r}))"
        return float(subprocess.check_output([sys.executable, "-S", "-c", code]))

    assert scfjax.fixed_point(cosine, None, 1.0, jit=False).value == pytest.approx(0.73908513)


@pytest.mark.thorough
def test_implicit_derivative_of_a_large_problem_forms_no_jacobian():
    n = 100_000

    def output(p):
        def fn(y, args):  # closes over p, and takes it in args too
            return 0.4 * jnp.roll(jnp.tanh(y), 1) + p * jnp.sin(args * jnp.arange(n) / n), (
                y @ y,
                3,
            )

        sol = scfjax.fixed_point(fn, mixers.Auto(6), jnp.zeros(n), p, tol=1e-10, has_aux=True)
        return (sol.value.sum() + sol.aux[0]) / n

    forward = jax.jit(lambda p: jax.jvp(output, (p,), (1.0,)))
    reverse = jax.jit(jax.grad(output)).lower(0.7).compile()
    assert reverse.memory_analysis().temp_size_in_bytes < 400 * 8 * n
    expected = float(difference(lambda p: forward(p)[0], 0.7))
    assert forward(0.7)[1] == pytest.approx(expected, rel=1e-6)
    assert reverse(0.7) == pytest.approx(expected, rel=1e-6)


@pytest.mark.thorough
def test_second_implicit_derivative():
    def root(a):
        return scfjax.root_find(lambda y, a: a - y * y, mixers.Linear(0.2), 1.0, a, tol=1e-12).value

    assert jax.jit(jax.grad(jax.grad(root)))(4.0) == pytest.approx(-1 / 32)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("make", "numbers"),
    [(lambda p: mixers.MSBB(*p), [0.2, 1e-2, 0.1]), (lambda p: mixers.Anderson(p[0], 3), [0.4])],
    ids=["MSBB", "Anderson"],
)
def test_unrolled_derivative_with_respect_to_the_mixer(make, numbers):
    problem, numbers = Noisy(30, 0, 0), jnp.array(numbers)

    @jax.jit
    def progress(p):
        options = {"max_steps": 9, "throw": False, "adjoint": scfjax.Unrolled()}
        sol = scfjax.root_find(problem.residual, make(p), problem.y0, **options)
        return jnp.log(sol.history["residual_norm"]).sum()

    axes = np.eye(numbers.size)
    expected = [difference(lambda t, e=e: progress(numbers + t * e), 0.0, 1e-7) for e in axes]
    assert np.all(np.abs(expected) > 0.1)
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(mode(progress))(numbers), expected, rtol=1e-4)


def test_vmap_equals_separate_solves_with_one_trace():
    def solve(albedo, beta):
        problem = Chandrasekhar(40, albedo)
        sol = scfjax.fixed_point(problem.fn, mixers.Broyden2(beta, 8), problem.y0, throw=False)
        return sol.value, sol.stats["num_evals"], sol.converged

    chex.clear_trace_counter()
    batched = jax.jit(jax.vmap(chex.assert_max_traces(solve, 1)))
    albedos, betas = jnp.array([0.3, 0.9, 0.99, 1.5]), jnp.array([1.0, 0.3, 0.7, 0.5])
    batched(albedos / 2, betas / 2)
    values, counts, converged = batched(albedos, betas)
    assert converged.tolist() == [True, True, True, False]
    for i in range(3):
        value, count, _ = solve(albedos[i], betas[i])
        assert count == counts[i]
        np.testing.assert_allclose(values[i], value, atol=1e-10)


def test_portable_pivots_are_lapacks():
    rng = np.random.default_rng(0)
    matrix = jnp.asarray(rng.normal(size=(6, 4)) @ rng.normal(size=(4, 6)))
    np.testing.assert_allclose(_portable_pivots(matrix), _lapack_pivots(matrix), atol=1e-12)


class SteepestDescent(mixers.AbstractMixer):
    """Its β is that of Barzilai and Borwein (1988)."""

    def start(self, y):
        return (y, 0 * y), {}

    def propose(self, y, residual, memory, precondition):
        step, change = y - memory[0], residual - memory[1]
        beta = -self.product(y)(step, change) / self.product(y)(change, change)
        return y + jnp.where(beta > 0, beta, 0.5) * residual, (y, residual), {}

    def product(self, y):
        return self.space(y).dot


class Unweighted(SteepestDescent):
    def product(self, y):
        return jnp.vdot


def test_a_mixer_of_ones_own_uses_its_weight_or_is_refused():
    weight, y0, rates = np.array([1.0, 9.0]), np.zeros(2), np.array([1.0, 0.2])
    mixer = SteepestDescent(weight=weight)
    y1, state = mixer.step(y0, 1 - rates * y0, mixer.init(y0))
    beta = np.sum(weight * rates) / np.sum(weight * rates**2)
    y2 = mixer.step(y1, 1 - rates * y1, state)[0]
    np.testing.assert_allclose(y2, y1 + beta * (1 - rates * y1))
    with pytest.raises(TypeError, match="`Unweighted.propose` does not use the `weight`"):
        scfjax.fixed_point(lambda y, _: jnp.cos(y), Unweighted(weight=weight), y0)
