import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scfjax.core.checks import needs_extra
from scfjax.core.control import while_loop
from scfjax.core.krylov import conjugate_gradient


def power(x, n):
    return while_loop(lambda c: c[0] < n, lambda c: (c[0] + 1, c[1] * x), (0, 1.0), 10)[1]


def test_while_loop_differentiates_in_both_modes_and_twice():
    assert power(2.0, 5) == 32
    assert power(2.0, 50) == 2**10
    assert jax.grad(power)(2.0, 5) == jax.jacfwd(power)(2.0, 5) == 80
    assert jax.grad(jax.grad(power))(2.0, 5) == 160
    np.testing.assert_allclose(jax.vmap(jax.grad(power), (None, 0))(2.0, jnp.arange(3)), [0, 1, 4])


@jax.jit
def solve(matrix, rhs):
    return conjugate_gradient(
        lambda x: matrix @ x, rhs, lambda r: (r, 1.0), rtol=1e-12, max_steps=50
    )


@given(st.integers(0, 1000))
def test_conjugate_gradient_matches_a_dense_solve(seed):
    rng = np.random.default_rng(seed)
    root, rhs = rng.normal(size=(6, 6)), rng.normal(size=6)
    matrix = root @ root.T + np.eye(6)
    found = solve(matrix, rhs)
    assert found.converged and found.cost == found.num_steps
    np.testing.assert_allclose(found.value, np.linalg.solve(matrix, rhs), atol=1e-10)


def test_conjugate_gradient_leaves_downhill_at_negative_curvature():
    matrix, rhs = np.diag([4.0, 3, 2, 1, 1, -1]), np.ones(6)
    for signed in (matrix, -np.eye(6)):
        found = solve(signed, rhs)
        assert not found.definite and not found.converged
        assert found.value @ rhs > 0


def test_a_missing_extra_is_named():
    with pytest.raises(ModuleNotFoundError, match=r"\.\[plot\]"), needs_extra("plot"):
        __import__("no_such_package")
