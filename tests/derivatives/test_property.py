"""On random problems both modes agree with finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scfjax
from tests.families import OUTPUTS

SIZE = 24


def random_map(kind, rng):
    """The parts of y ↦ y + outer (source a + tanh(inner y) - linear y), and a start."""
    scale, eye = 10 ** rng.uniform(-1, 0), np.eye(SIZE)
    inner = rng.normal(size=(SIZE, SIZE)) / (5 * SIZE**0.5)
    outer, linear = scale * eye, eye
    if kind == "conserving":
        laws = np.linalg.qr(rng.normal(size=(SIZE, rng.integers(1, 4))))[0]
        outer = scale * (eye - laws @ laws.T)
    if kind == "stiff":
        rotation = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
        outer = rotation * np.geomspace(10 ** rng.uniform(-3, -2), 1, SIZE) @ rotation.T
    return outer, inner, linear, *rng.normal(size=(3, SIZE))


def of_a_map(a, parts):
    outer, inner, linear, source, start, observable = parts

    def fn(y, a):
        return y + outer @ (a * source + jnp.tanh(a * inner @ y) - linear @ y)

    mixer = scfjax.mixers.Auto(SIZE + 6)
    sol = scfjax.fixed_point(fn, mixer, (1 + a) * start, a, tol=1e-12, max_steps=2000)
    return observable @ sol.value


def of_a_family(family, a, weights):
    return weights @ jnp.stack(OUTPUTS[family](a, tol=1e-10))


@functools.cache
def compiled(kind):
    function = functools.partial(of_a_family, kind) if kind in OUTPUTS else of_a_map
    if kind in ("conserving", "stiff"):
        return compiled("contractive")
    return [jax.jit(f) for f in (function, jax.jacfwd(function), jax.grad(function))]


KINDS = ["contractive", "conserving", "stiff"]
KINDS += [pytest.param(family, marks=pytest.mark.thorough) for family in OUTPUTS]


@pytest.mark.thorough
@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 10**6))
def test_both_modes_agree_with_finite_differences(kind, seed):
    """All these problems have a derivative, so here a call that raises fails the test too."""
    rng = np.random.default_rng(seed)
    a, step = rng.uniform(0.1, 0.35), 1e-3
    given = rng.normal(size=2) if kind in OUTPUTS else random_map(kind, rng)
    function, *modes = compiled(kind)
    values = [function(a + k * step, given) for k in (-2, -1, 1, 2)]
    expected = np.dot([1, -8, 8, -1], values) / (12 * step)
    for mode in modes:
        assert mode(a, given) == pytest.approx(expected, rel=1e-5, abs=1e-6)
