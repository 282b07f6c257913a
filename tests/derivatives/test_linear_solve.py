"""The linear solve of an implicit derivative: stiff, preconditioned, a user's own, or failed."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scfjax
from scfjax import Implicit, mixers
from scfjax.core.krylov import conjugate_residual
from tests.families import OUTPUTS
from tests.systems import difference

thorough = pytest.mark.thorough


@jax.jit
def krylov(matrix, rhs, scales):
    options = {
        "atol": 1e-11,
        "max_steps": 40,
        "history": 12,
        "null_below": 1e-9,
        "with_source": True,
    }
    return conjugate_residual(lambda x: matrix @ x, lambda x: scales * x, rhs, **options)


@given(st.integers(0, 1000))
def test_conjugate_residuals_match_a_dense_solve_and_find_a_null_vector(seed):
    rng = np.random.default_rng(seed)
    basis, rhs = np.eye(9) + rng.normal(size=(9, 9)) / 6, rng.normal(size=9)
    levels = rng.uniform(0.5, 2, 9) * rng.choice([-1, 1], 9)
    regular, singular = (basis * x @ np.linalg.inv(basis) for x in (levels, [0, *levels[1:]]))
    scales = rng.uniform(0.5, 2, 9)
    found = krylov(regular, rhs, scales)
    np.testing.assert_allclose(found.value, np.linalg.solve(regular, rhs), atol=1e-8)
    np.testing.assert_allclose(scales * found.source, found.value, atol=1e-8)
    softest = krylov(singular, rhs, scales).softest
    assert abs(softest @ basis[:, 0]) == pytest.approx(np.linalg.norm(basis[:, 0]))


@thorough
def test_a_stiff_root_with_no_preconditioner():
    def residual(u, c):
        return jnp.diff(jnp.pad(u, 1), 2) + c * jnp.exp(u) / 201**2

    def mean(c):
        return scfjax.root_find(residual, None, jnp.zeros(200), c, max_steps=5000).value.mean()

    assert jax.jit(jax.grad(mean))(1.0) == pytest.approx(0.105675, abs=1e-6)


def inverse_laplacian(size):
    waves = np.arange(1, size + 1) * np.pi / (size + 1)
    sines = np.sqrt(2 / (size + 1)) * np.sin(np.outer(waves, np.arange(1, size + 1)))
    levels = (2 - 2 * np.cos(waves)) * (size + 1) ** 2
    return lambda r: sines @ (sines @ r @ sines / (levels[:, None] + levels)) @ sines


@thorough
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_the_mixers_preconditioner_serves_the_derivative(mode):
    def mean(c):
        bratu = scfjax.problems.Bratu(200, reaction=c)
        mixer = mixers.Auto(preconditioner=inverse_laplacian(200))
        sol = scfjax.root_find(bratu.residual, mixer, bratu.y0, adjoint=Implicit(max_steps=12))
        return sol.value.mean()

    assert jax.jit(mode(mean))(1.0) == pytest.approx(0.039119, abs=1e-6)


@thorough
def test_a_preconditioner_that_jax_cannot_transpose():
    def on_host(r):
        return jax.pure_callback(lambda r: 0.7 * np.asarray(r), r, r, vmap_method="sequential")

    def first(a):
        mixer = mixers.Auto(preconditioner=on_host)
        return scfjax.fixed_point(lambda y, a: a * jnp.cos(y), mixer, jnp.zeros(3), a).value[0]

    y = float(first(1.0))
    assert jax.grad(first)(1.0) == pytest.approx(y / (1 + np.sin(y)), rel=1e-7)


class Halved(lx.LU):
    def compute(self, state, vector, options):
        return super().compute(state, vector / 2, options)


@thorough
@pytest.mark.parametrize(
    ("family", "solver"),
    [
        ("mixers", lx.LU()),
        ("mixers", lx.GMRES(1e-10, 1e-10)),
        ("mixers", mixers.TruncatedSVD()),
        ("trust", lx.QR()),
        ("ofdft", lx.CG(1e-10, 1e-10)),
    ],
    ids=lambda x: x if isinstance(x, str) else type(x).__name__,
)
def test_a_lineax_solver_of_ones_own(family, solver):
    def output(a):
        return OUTPUTS[family](a, tol=1e-10, adjoint=Implicit(linear_solver=solver))[1]

    expected = float(difference(jax.jit(output), 0.3, 1e-3))
    assert jax.jit(jax.grad(output))(0.3) == pytest.approx(expected, rel=1e-4)


@thorough
@pytest.mark.parametrize(
    ("family", "adjoint", "cause"),
    [
        ("mixers", Implicit(max_steps=1), "ran out of steps"),
        ("mixers", Implicit(linear_solver=Halved()), "did not reach"),
        ("trust", Implicit(max_steps=1), "ran out of steps"),
        ("ofdft", Implicit(max_steps=1), "ran out of steps"),
    ],
)
def test_a_failed_linear_solve_raises_or_is_nan(family, adjoint, cause):
    def slope(throw):
        return jax.jit(jax.grad(lambda a: OUTPUTS[family](a, adjoint=adjoint, throw=throw)[1]))(0.3)

    with pytest.raises(Exception, match=f"implicit derivative failed: .*{cause}"):
        slope(throw=True).block_until_ready()
    assert np.isnan(slope(throw=False))


@thorough
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    ("dtype", "scales"), [("float32", [1e-4, 1e-5]), ("float64", [1e-9, 1e-11])]
)
def test_an_equation_in_tiny_units_is_neither_dropped_nor_taken_for_a_law(mode, dtype, scales):
    def root(a, scale, start):
        units = jnp.array([1, 0.5, scale], dtype)
        return scfjax.root_find(
            lambda y, a: units * (a - y), None, jnp.full(3, start, dtype), a
        ).value

    slope = jax.jit(mode(root))
    for scale in scales:
        for start in (0.0, 1.0):
            np.testing.assert_allclose(slope(np.ones((), dtype), scale, start), 1, rtol=1e-2)
