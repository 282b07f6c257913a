import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scfjax
from scfjax import mixers, problems


@given(st.integers(0, 1000), st.sampled_from([3, 90]))
def test_the_rightmost_eigenvalue_is_the_dense_one(seed, size):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(size, size)) / size**0.5 - np.diag(rng.uniform(0, 4, size) ** 2)
    found = scfjax.rightmost_eigenvalue(
        lambda y, m: m @ y, jnp.zeros(size), matrix, jit=seed % 2 == 0
    )
    assert found.value.real == pytest.approx(np.linalg.eigvals(matrix).real.max(), abs=1e-4)


def test_it_shows_the_way_from_the_paramagnet_to_the_antiferromagnet():
    ring = problems.HubbardRing()
    paramagnet = jnp.full_like(ring.y0, 0.5)
    value, direction = scfjax.rightmost_eigenvalue(ring.fn, paramagnet)
    assert value.real > 1
    ordered = scfjax.fixed_point(ring.fn, mixers.Linear(), paramagnet + 0.01 * direction).value
    np.testing.assert_allclose(abs(ordered[0] - ordered[1]), 0.619618, atol=1e-6)
    assert scfjax.rightmost_eigenvalue(ring.fn, ordered).value.real < 1


def test_an_eigenvalue_of_zero_in_a_complex_tree_with_aux():
    def fn(y, args):
        return {"z": -y["z"] * jnp.arange(50)}, None

    found = scfjax.rightmost_eigenvalue(fn, {"z": jnp.zeros(50, complex)}, has_aux=True)
    assert abs(found.value) < 1e-6 and abs(found.direction["z"][0]) == pytest.approx(1)
    with pytest.raises(ValueError, match="no finite slope"):
        scfjax.rightmost_eigenvalue(lambda y, _: jnp.sqrt(y), 0.0)


@pytest.mark.parametrize("size", [2, 50])
def test_differences_at_a_tiny_entry_beside_huge_ones(size):
    def fn(y, _):
        return np.append(1e6 + (y[:-1] - 1e6) / 2, 2 / (1 + np.exp(-4 * y[-1])) - 1)

    found = scfjax.rightmost_eigenvalue(fn, np.append(np.full(size - 1, 1e6), 4e-13), jit=False)
    assert found.value == pytest.approx(2, abs=1e-5)


@pytest.mark.thorough
def test_a_spectrum_on_a_circle():
    found = scfjax.rightmost_eigenvalue(lambda y, _: 1.02 * jnp.roll(y, 1), jnp.zeros(300))
    assert found.value == pytest.approx(1.02, abs=1e-6)
