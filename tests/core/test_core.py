import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scfjax.core.algebra import Ring, pointwise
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


def test_conjugate_gradient_gives_each_row_steps_of_its_own():
    """One row is zero, one takes a step, and one is indefinite."""
    diagonals = np.array([[1.0, 2, 3], [2, 2, 2], [-1, 2, 5]])
    rhs = np.array([[0.0, 0, 0], [1, 2, 3], [3, 1, 1]])
    found = conjugate_gradient(
        lambda x: diagonals * x,
        rhs,
        lambda r: (r, 0.0),
        rtol=1e-10,
        max_steps=9,
        indefinite=True,
        dot=lambda a, b: (a * b).sum(1, keepdims=True),
    )
    np.testing.assert_allclose(found.value, rhs / diagonals, atol=1e-12)
    assert found.converged.all() and found.num_steps == 3


def test_conjugate_gradient_leaves_downhill_at_negative_curvature():
    matrix, rhs = np.diag([4.0, 3, 2, 1, 1, -1]), np.ones(6)
    for signed in (matrix, -np.eye(6)):
        found = solve(signed, rhs)
        assert not found.definite and not found.converged
        assert found.value @ rhs > 0


def test_a_missing_extra_is_named():
    with pytest.raises(ModuleNotFoundError, match=r"\.\[plot\]"), needs_extra("plot"):
        __import__("no_such_package")


@given(
    st.lists(st.sampled_from(["push", "skip", "write", "forget"]), max_size=12), st.integers(1, 4)
)
def test_a_ring_holds_what_a_list_would(operations, size):
    ring, kept = Ring.empty({"a": jnp.zeros(2)}, size), []
    for number, operation in enumerate(operations):
        entry = {"a": jnp.full(2, float(number))}
        if operation == "forget":
            ring, kept = ring.forget(True), []
        elif operation == "skip":
            ring = ring.push(entry, False)
        else:
            ring = ring.push(entry) if operation == "push" else ring.write(entry).advance()
            kept = [number, *kept][:size]
        assert [ring.at(ring.slot(age))["a"][1] for age in range(ring.count)] == kept
        assert sorted(ring.rows["a"][ring.in_use, 0].tolist()) == sorted(kept)


def test_a_pointwise_function_has_the_derivatives_of_its_formula():
    def formula(x):
        return jnp.sin(x) / (1 + x * x)

    def derivatives(function):
        x = jnp.linspace(-1, 2, 4)
        return jax.jit(jax.jacrev(jax.hessian(lambda x: function(x).prod())))(x)

    np.testing.assert_allclose(derivatives(pointwise(formula)), derivatives(formula), atol=1e-13)
