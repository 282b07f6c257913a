"""A solve within a loop keeps its derivative rules, which JAX drops from a `custom_jvp` there."""

import jax
import jax.numpy as jnp
import pytest

import scfjax
from scfjax.core.derivatives import known_value
from tests.families import OUTPUTS


def in_a_loop(function):
    return lambda a: jax.lax.map(function, jnp.stack([a, a])).mean()


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_a_rule_outlives_reverse_mode(outer):
    def cube(a):
        return known_value(jax.lax.stop_gradient(a**3), jnp.multiply, a, a**2, stationary=False)

    def squared(a):
        return jax.vmap(cube)(jnp.stack([a, 2 * a])).sum() ** 2  # 81 a⁶

    assert outer(jax.grad(in_a_loop(squared)))(1.0) == pytest.approx(81 * 30)


@pytest.mark.thorough
def test_the_hessian_of_a_fixed_point():
    def root(a):
        return scfjax.fixed_point(lambda y, a: jnp.sqrt(y + a), None, 1.0, a).value

    assert jax.jit(jax.hessian(in_a_loop(root)))(2.0) == pytest.approx(-2 / 27, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["trust", "ofdft", "ksdft"])
def test_the_hessian_of_an_energy(family):
    def energy(a):
        return OUTPUTS[family](a)[0]

    slope = jax.jit(jax.grad(energy))
    expected = float(slope(0.301) - slope(0.299)) / 0.002
    assert jax.jit(jax.hessian(in_a_loop(energy)))(0.3) == pytest.approx(expected, rel=1e-3)
