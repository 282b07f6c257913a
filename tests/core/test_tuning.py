import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import scfjax
from scfjax import RESULTS, mixers, ofdft, trust
from tests import families
from tests.systems import difference

UNROLLED = {"adjoint": scfjax.Unrolled(), "throw": False}


def cost_of(norms, tol=1e-8):
    history = {"residual_norm": jnp.array(norms)}
    return scfjax.convergence_cost(
        scfjax.Solution(None, RESULTS.converged, history, {}, None, {}), tol
    )


def test_the_cost_counts_evaluations_and_has_no_jump():
    steady = 0.7 ** np.arange(80)
    assert cost_of(steady) == pytest.approx(np.log(1e-8) / np.log(0.7), rel=0.05)
    ended, went_on = [1, 1e-4, 0.9999e-8, np.nan], [1, 1e-4, 1.0001e-8, 1e-12]
    assert cost_of(ended) == pytest.approx(float(cost_of(went_on)), abs=1e-8)
    assert cost_of([1, 0.1, 0.1, 0.1]) == cost_of([1, 0.1, 5, np.inf]) > cost_of([1, 0.1, 0.01, 5])
    assert cost_of([np.nan] * 4) >= cost_of([1.0] * 4)


@pytest.mark.thorough
def test_the_gradient_is_finite_when_members_converge_restart_or_overflow():
    def solve(beta, rate):
        residual = lambda y, _: 2 - jnp.exp(rate * jnp.array([1, 2, 3.5]) * y)  # noqa: E731
        mixer = mixers.Broyden2(beta, history=4)
        return scfjax.root_find(residual, mixer, jnp.zeros(3), tol=1e-6, max_steps=16, **UNROLLED)

    def costs(beta):
        sols = jax.vmap(solve, (None, 0))(beta, jnp.array([0.4, 3.0, 1e3]))
        each = scfjax.convergence_cost(sols, 1e-6)
        return each.sum(), sols

    both = jax.jit(jax.value_and_grad(costs, has_aux=True))
    (_, sols), slope = both(0.5)
    assert sols.converged[0] and sols.stats["num_steps"][0] < 16
    assert (np.diff(sols.history["history_size"][1]) < 0).any()
    assert np.isinf(sols.history["residual_norm"][2]).any()
    assert slope == pytest.approx(difference(lambda b: both(b)[0][0], 0.5, 1e-7), rel=1e-4)


@pytest.mark.thorough
def test_optax_tunes_a_mixer():
    @jax.jit
    @jax.value_and_grad
    def cost(log_beta):
        mixer = mixers.Linear(jnp.exp(log_beta))
        return scfjax.convergence_cost(families.mixing(mixer, max_steps=30, **UNROLLED), 1e-8)

    optimiser, log_beta = optax.adam(0.1), jnp.log(0.3)
    state = optimiser.init(log_beta)
    for _ in range(20):
        update, state = optimiser.update(cost(log_beta)[1], state)
        log_beta = optax.apply_updates(log_beta, update)
    before, after = (families.mixing(mixers.Linear(b)) for b in (0.3, jnp.exp(log_beta)))
    assert after.stats["num_evals"] < 0.4 * before.stats["num_evals"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solve", "make"),
    [
        (families.molecule, lambda x: trust.ODDGTR(first_shift=0.1 * x)),
        (
            families.orbital_free,
            lambda x: ofdft.ConjugateGradient(ofdft.preconditioners.VonWeizsacker(0.1 * x)),
        ),
    ],
)
def test_the_gradient_passes_rejected_steps(solve, make):
    def cost(x):
        sol = solve(make(x), max_steps=12, tol=1e-5, **UNROLLED)
        return scfjax.convergence_cost(sol, 1e-5), sol.history["accepted"]

    both = jax.jit(jax.value_and_grad(cost, has_aux=True))
    (_, accepted), slope = both(1.0)
    assert (accepted == 0).any()
    assert slope == pytest.approx(difference(lambda x: both(x)[0][0], 1.0, 1e-6), rel=1e-3)


def regularised_fit(beta):
    mixer = mixers.Multisecant(beta, 4, 4, "I", least_squares=mixers.Tikhonov(0.3))
    return families.mixing(mixer, max_steps=6, **UNROLLED)


def preconditioned_by_its_own_response(a):
    kinetic = ofdft.Enhancement(lambda s2: 1 + a * s2 / (1 + s2))
    solver = ofdft.LBFGS(ofdft.preconditioners.Response(), history=2)
    return ofdft.minimise(families.aluminium(6), kinetic, solver, max_steps=3, **UNROLLED)


@pytest.mark.thorough
@pytest.mark.parametrize("solve", [regularised_fit, preconditioned_by_its_own_response])
def test_no_scale_that_steers_the_steps_is_held_fixed(solve):
    both = jax.jit(jax.value_and_grad(lambda x: jnp.log(solve(x).residual_norm)))
    assert both(0.5)[1] == pytest.approx(difference(lambda x: both(x)[0], 0.5, 1e-5), rel=1e-6)
