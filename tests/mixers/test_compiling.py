"""How much a solve and its derivatives trace and compile."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import scfjax
from scfjax import mixers, problems
from scfjax.core.derivatives import continuum, operations_in


def mean(albedo, mixer=None):
    fn = problems.Chandrasekhar(12, albedo).fn
    return scfjax.fixed_point(fn, mixer, np.ones(12), tol=1e-11).value.mean()


def exact(albedo):
    return 2 * (1 - jnp.sqrt(1 - albedo)) / albedo


def counts(function):
    program = jax.make_jaxpr(function)(0.9).jaxpr
    return collections.Counter(each.primitive.name for each in operations_in(program))


def calls_of(name, monkeypatch):
    calls, original = [], getattr(continuum, name)
    monkeypatch.setattr(continuum, name, lambda *x: calls.append(1) or original(*x))
    return calls


def test_a_step_of_auto_factorises_in_one_place():
    found = counts(mean)
    assert found["lu"] == 1
    assert found.total() < 2000


@pytest.mark.parametrize("mode", [lambda f: f, jax.grad], ids=["value", "grad"])
def test_new_numbers_in_a_problem_do_not_recompile(mode, caplog):
    mixer, expected = mixers.Linear(1.0), float(mode(exact)(0.6))
    mode(mean)(0.5, mixer)
    with jax.log_compiles():
        found = mode(mean)(0.6, mixer)
    assert "Compiling" not in caplog.text
    assert found == pytest.approx(expected, rel=1e-8)


def test_a_gradient_never_traces_the_derivative_of_the_steps():
    found = counts(jax.grad(mean))
    assert found["lu"] == 1 and found["forward_only"] == 0


def test_a_hessian_has_one_diagnosis_and_one_rule_for_each_order(monkeypatch):
    diagnoses, rules = (calls_of(name, monkeypatch) for name in ("diagnose", "_change"))
    counts(jax.hessian(lambda albedo: mean(albedo, mixers.Anderson(history=3)) ** 2))
    assert (len(diagnoses), len(rules)) == (1, 2)


@pytest.mark.thorough
def test_a_plain_derivative_traces_the_singular_code_only_if_it_needs_it(monkeypatch):
    def first(a, leak):
        """At the fixed point a p₀ = 0.3 p₁, and with a leak also p₀ + p₁ = 1."""

        def fn(p, _):
            return jnp.array([[1 - a, 0.3], [a, 0.7]]) @ p + leak * (1 - p.sum())

        return scfjax.fixed_point(fn, mixers.Linear(1.0), jnp.full(2, 0.5), tol=1e-12).value[0]

    rules = calls_of("_change", monkeypatch)
    assert jax.grad(first)(0.2, 0.25) == pytest.approx(-1.2, rel=1e-7)
    assert jax.hessian(first)(0.2, 0.25) == pytest.approx(4.8, rel=1e-7)
    assert not rules
    assert jax.grad(first)(0.2, 0.0) == pytest.approx(-1.2, rel=1e-7)
    assert rules


@pytest.mark.thorough
def test_a_plain_derivative_at_a_fold_raises():
    def root(a):
        return scfjax.fixed_point(lambda y, a: y + a - y**2, None, 1.0, a).value

    with pytest.raises(Exception, match="singular at the solution"):
        jax.grad(root)(0.0).block_until_ready()
