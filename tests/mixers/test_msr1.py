"""MSR1 against its dense form. tests/interop/test_gpaw.py holds it against GPAW's."""

import jax
import numpy as np
import pytest

import scfjax
from scfjax import mixers, problems


def test_each_step_is_the_dense_one_for_its_alpha_and_step_sizes():
    rng, mixer = np.random.default_rng(0), mixers.MSR1(history=4)
    matrix, force = np.diag(np.linspace(0.3, 3, 12)) + 0.1 * rng.normal(size=(12, 12)), np.ones(12)
    y, points, residuals, alphas = np.zeros(12), [], [], []
    state = mixer.init(y)
    for _ in range(9):
        r = force - matrix @ y - 0.1 * y**3
        following, state = mixer.step(y, r, state)
        sigma, beta, alpha = (float(state.metrics[x]) for x in ("step_size", "damping", "alpha"))
        if not points:
            np.testing.assert_allclose(following, 0.05 * r)
        else:
            steps, falls = (y - np.array(points[-4:])).T, (np.array(residuals[-4:]) - r).T
            steps, falls = (x / np.linalg.norm(falls, axis=0) for x in (steps, falls))
            tests = falls + alpha * steps
            left, values, right = np.linalg.svd(product := tests.T @ falls)
            filtered = values / (values**2 + (5e-3 * np.diag(product).mean()) ** 2)
            c = right.T @ (filtered * (left.T @ tests.T @ r))
            share = min(max(state.memory.radius / np.linalg.norm(beta * steps @ c), 0.5), 1)
            step = share * (beta * steps @ c + sigma * (r - share * falls @ c))
            np.testing.assert_allclose(following, y + step, atol=1e-9)
            assert np.linalg.eigvals(product).real.min() > -5e-3 and 0.02 <= sigma <= 0.75
        points, residuals, alphas = [*points, y], [*residuals, r], [*alphas, alpha]
        y = np.asarray(following)
    assert np.linalg.norm(r) < 1e-2 and min(alphas[1:]) > 0


@pytest.mark.thorough
def test_it_steps_back_from_nan_in_single_precision_and_has_a_gradient():
    def residual(y, _):
        return -80 * jax.numpy.log(y)

    sol = scfjax.root_find(residual, mixers.MSR1(min_step_size=0.0), np.float32(1.9))
    assert np.isnan(sol.history["residual_norm"][1]) and sol.value == pytest.approx(1, abs=1e-4)

    def cost(bound):
        problem, options = problems.Chandrasekhar(20), {"max_steps": 3, "throw": False}
        mixer = mixers.MSR1(bound)
        sol = scfjax.fixed_point(
            problem.fn, mixer, problem.y0, adjoint=scfjax.Unrolled(), **options
        )
        return sol.history["residual_norm"][-1]

    slope = (cost(0.7 + 1e-6) - cost(0.7 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(cost)(0.7), slope, rtol=1e-5)
