"""Maps with a singular Jacobian, against finite differences of the solve itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import scfjax
from scfjax import mixers
from tests.systems import difference

thorough = pytest.mark.thorough
RNG, SIZE = np.random.default_rng(0), 60
RATES, OBSERVABLE, MASSES = (
    RNG.random((2, SIZE, SIZE)) ** 8,
    RNG.normal(size=SIZE),
    RNG.random(SIZE),
)
UNIFORM = np.ones(SIZE) / SIZE
RING = 2 * np.eye(SIZE) - np.roll(np.eye(SIZE), 1, 0) - np.roll(np.eye(SIZE), -1, 0)


def solve(fn, y0, args, mixer=None, tol=1e-12):
    return scfjax.fixed_point(fn, mixer, y0, args, tol=tol).value


def chain(a):
    rates = RATES[0] + a * RATES[1]
    return rates / rates.sum(0)


def walk(p, matrix):
    return matrix @ p


def both_modes(function, x):
    return [float(jax.jit(mode(function))(x)) for mode in (jax.jacfwd, jax.grad)]


@thorough
def test_a_two_state_chain():
    def first(a):
        return solve(
            lambda p, a: jnp.array([[1 - a, 0.3], [a, 0.7]]) @ p, jnp.full(2, 0.5), a, tol=None
        )[0]

    assert both_modes(first, 0.2) == pytest.approx([-1.2, -1.2], abs=1e-7)


def charge_from_the_start(a):
    return OBSERVABLE @ solve(walk, UNIFORM * (1 + a), chain(a))


def the_conserved_total(a):
    return solve(walk, UNIFORM, chain(a)).sum()


def a_law_that_moves(a, flux=lambda p: p):
    def fn(p, a):
        masses = 1 + a * MASSES
        return p + (chain(a) @ flux(masses * p) - flux(masses * p)) / masses

    return OBSERVABLE @ solve(fn, UNIFORM, a)


def a_preconditioner_that_picks_the_point(a):
    mixer = mixers.Auto(preconditioner=lambda r: r * (1 + a * MASSES))
    return OBSERVABLE @ solve(walk, UNIFORM, chain(a), mixer)


def a_stiff_ring_with_a_singular_preconditioner(a):
    def fn(u, a):
        return u - RING @ (u + jnp.tanh(u) / 10) + a * (OBSERVABLE - OBSERVABLE.mean()) / 10

    inverse = np.linalg.pinv(RING, 1e-10)
    return MASSES @ solve(fn, MASSES, a, mixers.Auto(preconditioner=lambda r: inverse @ r), 1e-11)


def an_isolated_point_with_a_singular_preconditioner(a):
    def fn(rho, a):
        return (1 + a) * jax.nn.softmax(a * OBSERVABLE - 3 * rho)

    start = UNIFORM * jax.lax.stop_gradient(1 + a)
    return MASSES @ solve(fn, start, a, mixers.Auto(preconditioner=lambda r: r - r.mean()))


def several_laws_in_a_tree(a):
    def fn(y, a):
        moved = {"p": chain(a) @ y["p"], "q": chain(2 * a) @ y["q"]}
        return y | moved | {"z": jnp.cos(y["z"] + 1j * y["p"][0])}

    y = solve(fn, {"p": UNIFORM, "q": a * UNIFORM, "z": 0.1j, "frozen": a**2}, a)
    return OBSERVABLE @ y["p"] + MASSES @ y["q"] + y["z"].imag + y["frozen"]


def a_start_at_the_solution(a):
    return OBSERVABLE @ solve(walk, solve(walk, UNIFORM, chain(0.3)), chain(a))


@thorough
@pytest.mark.parametrize(
    "function",
    [
        charge_from_the_start,
        the_conserved_total,
        a_law_that_moves,
        a_preconditioner_that_picks_the_point,
        a_stiff_ring_with_a_singular_preconditioner,
        an_isolated_point_with_a_singular_preconditioner,
        several_laws_in_a_tree,
        a_start_at_the_solution,
    ],
)
def test_a_map_that_conserves(function):
    expected = float(difference(jax.jit(function), 0.3))
    assert both_modes(function, 0.3) == pytest.approx([expected] * 2, rel=1e-6, abs=1e-7)


@thorough
def test_the_second_derivative_under_a_law_that_moves():
    slope = jax.jit(jax.grad(a_law_that_moves))
    expected = float(difference(slope, 0.3, 1e-3))
    assert jax.jit(jax.hessian(a_law_that_moves))(0.3) == pytest.approx(expected, rel=1e-4)


@thorough
def test_a_conserving_map_with_a_rule_for_reverse_mode_only():
    tanh = jax.custom_vjp(lambda x: jnp.tanh(x))
    tanh.defvjp(lambda x: (jnp.tanh(x), x), lambda x, g: (g / jnp.cosh(x) ** 2,))
    expected = float(difference(jax.jit(lambda a: a_law_that_moves(a, jnp.tanh)), 0.3))
    assert jax.grad(a_law_that_moves)(0.3, tanh) == pytest.approx(expected, rel=1e-6)


@thorough
def test_but_where_finite_differences_cannot_resolve_it_there_is_an_error():
    """The flux bends on a scale that is far below that of y."""
    bend = jax.custom_vjp(lambda x: 1e-6 * jnp.tanh(1e6 * x))
    bend.defvjp(lambda x: (bend(x), x), lambda x, g: (g / jnp.cosh(1e6 * x) ** 2,))

    def first(a):
        def fn(p, a):
            masses = jnp.array([1, 1 + a])
            return p + bend(p[1] - p[0]) * jnp.array([0.3, -0.3]) / masses

        return solve(fn, jnp.array([1, 1 + 2e-6]), a, mixers.Linear(1.0), 1e-14)[0]

    with pytest.raises(Exception, match="The implicit derivative failed"):
        jax.jit(jax.grad(first))(0.3).block_until_ready()


def sinkhorn(a):
    """Any multiple of a fixed point is one, and the path decides which is found."""

    def fn(u, a):
        kernel = RATES[0, :8, :8] ** a
        return 1 / (kernel @ (1 / (kernel.T @ u)))

    u = solve(fn, np.linspace(1, 2, 8), a, tol=1e-11)
    return jnp.stack([u[0], u[0] / u[1]])


@thorough
def test_a_gauge_that_the_path_decides():
    expected = difference(jax.jit(sinkhorn), 0.3, 1e-5)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(sinkhorn))(0.3), expected, rtol=1e-4)
    pull = jax.jit(jax.grad(lambda a, weights: weights @ sinkhorn(a)))
    assert pull(0.3, jnp.array([0.0, 1.0])) == pytest.approx(float(expected[1]), rel=1e-4)
    with pytest.raises(Exception, match="depends on the path that the mixer took"):
        pull(0.3, jnp.array([1.0, 0.0])).block_until_ready()


@pytest.mark.slow
def test_a_second_derivative_in_that_gauge_is_right_or_says_what_to_use():
    def ratio(a):
        return sinkhorn(a)[1]

    expected = float(difference(jax.jit(jax.jacfwd(ratio)), 0.3, 1e-4))
    assert jax.jit(jax.hessian(ratio))(0.3) == pytest.approx(expected, rel=1e-5)
    with pytest.raises(Exception, match="not twice over.* `jax.hessian`"):
        jax.jit(jax.jacfwd(jax.jacfwd(ratio)))(0.3).block_until_ready()


@thorough
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
@pytest.mark.parametrize(
    ("fn", "y0", "a"),
    [
        pytest.param(lambda y, a: y + a - y**2, 1.0, 0.0, id="fold"),
        pytest.param(lambda y, a: y + a - y**3, 0.0, 0.0, id="cusp"),
        pytest.param(lambda p, a: (1 - a) * chain(0.2) @ p, UNIFORM, 0.0, id="leak"),
    ],
)
def test_a_solution_with_no_derivative_raises(fn, y0, a, mode):
    with pytest.raises(Exception, match="singular at the solution"):
        jax.jit(mode(lambda a: jnp.sum(solve(fn, y0, a, tol=None))))(a).block_until_ready()


@thorough
@pytest.mark.parametrize(
    "leak",
    [lambda p, x: x[1] * p, lambda p, x: x[1] * p + x[2] * MASSES * p**2],
    ids=["one", "two"],
)
def test_a_vector_of_parameters_of_which_some_break_the_law(leak):
    def observable(x):
        return OBSERVABLE @ solve(lambda p, x: chain(x[0]) @ p - leak(p, x), UNIFORM, x)

    with pytest.raises(Exception, match="breaks a conservation law"):
        jax.jit(jax.grad(observable))(jnp.array([0.3, 0, 0])).block_until_ready()


@thorough
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
def test_a_slow_rate_beside_a_law(mode):
    def last(a, rate):
        matrix = jnp.array([[0.7, 0.4, 0], [0.3, 0.6 - a * rate, rate], [0, a * rate, 1 - rate]])
        return solve(walk, jnp.array([1.0, 0, 0]), matrix, mixers.Anderson(1.0, 5), 1e-14)[2]

    slope = jax.jit(mode(last))
    for rate in (1e-2, 1e-4, 1e-6, 1e-8):
        assert slope(1.0, rate) == pytest.approx(0.21, rel=1e-4)
