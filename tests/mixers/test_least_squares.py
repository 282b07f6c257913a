import functools

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import scfjax
from scfjax import mixers
from tests.families import mixing
from tests.systems import difference

SOLVERS = [mixers.RankRevealingQR(), mixers.TruncatedSVD(), mixers.Tikhonov(1e-13)]
named = functools.partial(pytest.mark.parametrize, "solver", ids=lambda x: type(x).__name__)


@named(SOLVERS)
def test_as_a_lineax_solver(solver):
    rng = np.random.default_rng(0)
    matrix, change = rng.normal(size=(2, 5, 3)) + 1j * rng.normal(size=(2, 5, 3))
    rhs = rng.normal(size=5) + 0j

    def solve(t, matrix=matrix):
        return lx.linear_solve(lx.MatrixLinearOperator(matrix + t * change), rhs, solver).value

    def dense(t):
        return np.linalg.lstsq(matrix + t * change, rhs)[0]

    np.testing.assert_allclose(solve(0.0), dense(0.0), atol=1e-10)
    slope = jax.jit(jax.grad(lambda t: solve(t)[0].imag))(0.0)
    assert slope == pytest.approx(difference(dense, 0.0)[0].imag, rel=1e-6)
    dependent = matrix * [1, 1, 0] + matrix[:, :1] * [0, 0, 2]
    fitted = dependent @ np.linalg.lstsq(dependent, rhs)[0]
    np.testing.assert_allclose(dependent @ solve(0.0, dependent), fitted, atol=1e-8)


@named(SOLVERS)
def test_on_a_wide_operator_between_pytrees(solver):
    def function(x):
        return [x["a"] + x["b"][0], x["b"][1] - x["a"]]

    operator = lx.FunctionLinearOperator(function, {"a": jnp.zeros(()), "b": jnp.zeros(2)})
    found = lx.linear_solve(operator, [jnp.array(1.0), jnp.array(2.0)], solver).value
    np.testing.assert_allclose(function(found), [1, 2], atol=1e-10)


@pytest.mark.thorough
@named([lx.QR(), lx.LU(), lx.SVD(), lx.AutoLinearSolver(well_posed=False)])
def test_a_mixer_takes_any_lineax_solver(solver):
    for update in ("I", "II")[isinstance(solver, lx.LU | lx.SVD) :]:
        ours, theirs = (
            mixing(mixers.Anderson(0.5, 4, update=update, least_squares=s))
            for s in (SOLVERS[0], solver)
        )
        np.testing.assert_allclose(
            theirs.history["residual_norm"][:7], ours.history["residual_norm"][:7], rtol=1e-5
        )


@pytest.mark.thorough
@named([lx.QR(), lx.SVD()])
def test_and_is_unrolled_with_it(solver):
    def norm(beta):
        options = {"max_steps": 5, "throw": False, "adjoint": scfjax.Unrolled()}
        return mixing(mixers.Anderson(beta, 3, least_squares=solver), **options).history[
            "residual_norm"
        ][4]

    assert jax.grad(norm)(0.5) == pytest.approx(float(difference(norm, 0.5)), rel=1e-5)
