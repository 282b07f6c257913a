"""With a large history `Auto` infers inner products that it otherwise measures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import scfjax
from scfjax import mixers
from scfjax.mixers.auto import products
from tests.systems import difference

RATES = np.geomspace(0.02, 1, 40)
WEIGHT = {"a": 1 + RATES, "b": 3.0}


def residual(y):
    return {"a": 1 - RATES * jnp.sinh(y["a"] / 9), "b": 1j * y["a"][:6].reshape(2, 3) / 9 - y["b"]}


def walk(nudge, spoiled):
    """The caller moves y after the sixth step, and the ninth residual may be NaN."""
    mixer, y0 = mixers.Auto(5, weight=WEIGHT), {"a": 0 * RATES, "b": np.zeros((2, 3), complex)}

    def step(carry, i):
        y, state = carry
        r = jax.tree.map(lambda x: jnp.where(spoiled & (i == 8), jnp.nan, x), residual(y))
        y, memory, _ = mixer.propose(y, r, state, lambda v: v)
        return (y | {"a": y["a"] * (1 + nudge * (i == 5))}, memory), y["a"]

    return jax.lax.scan(step, (y0, mixer.init(y0).memory), jnp.arange(16))[1]


@pytest.fixture(scope="module")
def both():
    found, measured = [], []

    def counted(*args):
        jax.debug.callback(lambda: measured.append(1))
        return original(*args)

    original = products._measure_products
    for large in (np.inf, 0):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(products, "_LARGE", large)
            slope = jax.jit(lambda x: jax.jvp(lambda x: walk(x, False), (x,), (1.0,))[1])(0.0)
            patch.setattr(products, "_measure_products", counted)
            found.append((jax.jit(lambda *x: walk(*x)).lower(0.0, False).compile(), slope))
    return *found, measured


@pytest.mark.thorough
@pytest.mark.parametrize(("nudge", "spoiled"), [(0.0, False), (1e-4, False), (0.1, True)])
def test_the_steps_are_the_same_and_only_a_surprise_is_measure_products(both, nudge, spoiled):
    (small, _), (large, _), measured = both
    measured.clear()
    np.testing.assert_allclose(large(nudge, spoiled), small(nudge, spoiled), atol=1e-9)
    assert len(measured) == (nudge > 0) + spoiled


@pytest.mark.thorough
def test_so_is_a_derivative_by_an_iterate(both):
    np.testing.assert_allclose(both[1][1], both[0][1], atol=1e-7)
    assert abs(both[0][1][-1]).max() > 1e-3


def test_a_large_pytree_may_mix_precisions():
    mixer, y = mixers.Auto(8), (jnp.zeros(10**5), jnp.zeros(3, "float32"))
    stepped = jax.eval_shape(lambda: mixer.step(y, y, mixer.init(y))[0])
    assert [leaf.dtype for leaf in stepped] == ["float64", "float32"]


@pytest.mark.thorough
def test_a_large_unrolled_solve_has_a_derivative_by_its_weight():
    x = jnp.linspace(0, 1, 10**5)

    def error(a):
        mixer = mixers.Auto(4, weight=lambda vector: (1 + a * x) * vector)
        options = {"max_steps": 4, "throw": False, "adjoint": scfjax.Unrolled()}
        sol = scfjax.fixed_point(lambda y, _: x * jnp.cos(y), mixer, 0 * x, **options)
        return jnp.log(sol.history["residual_norm"][-1])

    expected = difference(jax.jit(error), 1.0)
    assert jax.jit(jax.grad(error))(1.0) == pytest.approx(expected, rel=1e-4)
    assert abs(expected) > 1e-3
