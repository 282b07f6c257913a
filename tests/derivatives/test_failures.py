"""A solve that fails raises under any transformation, or leaves its ensemble alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import scfjax
from scfjax import mixers, ofdft
from tests.families import OUTPUTS
from tests.systems import difference, small_crystal

thorough = pytest.mark.thorough


def no_root(a, **options):
    return scfjax.root_find(lambda y, a: y**2 + a, None, jnp.ones(1), a, **options).value[0]


def tangent(function):
    return lambda a: jax.jvp(function, (a,), (1.0,))[1]


def batched(function):
    return lambda a: jax.vmap(function)(jnp.stack([a, -a])).sum()


MIXES = {
    "jit grad": lambda f: jax.jit(jax.grad(f)),
    "grad": jax.grad,
    "jvp": tangent,
    "grad jit": lambda f: jax.grad(jax.jit(f)),
    "jit jvp": lambda f: jax.jit(tangent(f)),
    "vmap grad": lambda f: batched(jax.grad(f)),
    "jit grad vmap": lambda f: jax.jit(jax.grad(batched(f))),
    "jit vmap jvp": lambda f: jax.jit(batched(tangent(f))),
    "jit hessian": lambda f: jax.jit(jax.hessian(f)),
}


@pytest.mark.parametrize(
    "mix", [name if name == "jit grad" else pytest.param(name, marks=thorough) for name in MIXES]
)
def test_no_root_raises(mix):
    with pytest.raises(Exception, match="The solver (stopped making progress|used all its steps)"):
        jax.block_until_ready(MIXES[mix](no_root)(1.0))


@thorough
@pytest.mark.parametrize("mix", ["jit grad", "grad"])
def test_so_does_an_unrolled_solve(mix):
    with pytest.raises(Exception, match="used all its steps"):
        MIXES[mix](lambda a: no_root(a, max_steps=5, adjoint=scfjax.Unrolled()))(1.0).item()


@thorough
@pytest.mark.parametrize("family", ["trust", "ofdft", "ksdft"])
def test_so_does_every_family(family):
    with pytest.raises(Exception, match="used all its steps"):
        jax.jit(jax.grad(lambda a: OUTPUTS[family](a, max_steps=2)[0]))(0.3).item()


def roots(a, **options):
    def solve(c):
        return scfjax.fixed_point(
            lambda y, a: jnp.sqrt(y + c * a), None, 1.0, a, throw=False, **options
        )

    return jax.vmap(solve)(jnp.array([2.0, -5.0]))


@thorough
@pytest.mark.parametrize("options", [{}, {"adjoint": scfjax.Unrolled(), "max_steps": 20}])
def test_a_masked_member_leaves_the_gradient_alone(options):
    def total(a):
        sol = roots(a, **options)
        return jnp.where(sol.converged, sol.value, 0).sum()

    assert jax.jit(jax.grad(total))(1.0) == pytest.approx(2 / 3, abs=1e-6)


@thorough
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_failed_members_own_derivative_is_nan(mode):
    np.testing.assert_allclose(jax.jit(mode(lambda a: roots(a).value))(1.0), [2 / 3, np.nan])


@thorough
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_so_is_its_second_derivative_unless_it_is_masked(outer, inner):
    def output(a, scales, which):
        def solve(scale):
            return scfjax.fixed_point(lambda y, a: scale * y + a**3, plain, 0.0, a, throw=False)

        sol = jax.vmap(solve)(scales)  # y = a³ / (1 - scale), and the second runs out of steps
        return jnp.append(sol.value, jnp.where(sol.converged, sol.value**2, 0).sum())[which]

    plain = scfjax.mixers.Linear(1.0)
    curvature = jax.jit(outer(inner(output)))
    found = [curvature(1.0, jnp.array([0.5, 0.9999]), which) for which in range(3)]
    np.testing.assert_allclose(found, [12, np.nan, 120], rtol=1e-6)


@thorough
@pytest.mark.parametrize("family", ["trust", "ofdft"])
def test_and_in_the_other_families(family):
    def energy(a):
        return OUTPUTS[family](a, max_steps=2, throw=False)[0]

    assert np.isnan(jax.jit(jax.hessian(energy))(0.3))


@thorough
def test_a_solve_that_missed_only_a_tolerance_of_zero_has_a_derivative():
    slope = jax.grad(lambda a: no_root(a, tol=0.0, max_steps=30, throw=False))(-2.0)
    assert slope == pytest.approx(-(8**-0.5))


@thorough
@pytest.mark.parametrize("family", ["trust", "ofdft", "ksdft"])
def test_a_masked_member_of_any_family(family):
    def shifted(a, shifts):
        outputs = jax.vmap(lambda shift: OUTPUTS[family](a + shift, throw=False))(shifts)
        return jnp.sum(jnp.where(jnp.isfinite(shifts), sum(outputs), 0) ** 2)

    slope = jax.jit(jax.grad(shifted))
    alone = float(slope(0.3, jnp.zeros(2))) / 2
    assert slope(0.3, jnp.array([0.0, np.nan])) == pytest.approx(alone, rel=1e-6)


@thorough
def test_what_is_made_of_a_failed_solves_nan_has_a_nan_gradient():
    def squared(reach):
        first, second = small_crystal().positions
        crystal = small_crystal().moved(jnp.stack([first, first + reach * (second - first)]))
        return ofdft.minimise(crystal, ofdft.WT(), throw=False).energy ** 2

    assert np.isnan(jax.jit(jax.value_and_grad(squared))(0.0)).all()


def cosine(a, beta=0.7):
    return scfjax.fixed_point(lambda y, _: jnp.cos(a * y), scfjax.mixers.Linear(beta), 0.0)


@pytest.mark.parametrize("transform", [jax.jit, pytest.param(lambda f: f, marks=thorough)])
def test_the_path_has_no_implicit_derivative_and_says_so(transform):
    def cost(beta):
        return scfjax.convergence_cost(cosine(1.0, beta), 1e-8)

    with pytest.raises(Exception, match="no implicit derivative. Solve with .*Unrolled"):
        transform(jax.grad(cost))(0.7).block_until_ready()
    assert np.isnan(transform(tangent(cost))(0.7))


@thorough
def test_a_path_that_is_carried_along_but_not_used_does_no_harm():
    def through_cond(a):
        return jax.lax.cond(a > 0, cosine, lambda a: cosine(-a), a).value

    expected = difference(jax.jit(through_cond), 1.0)
    assert jax.jit(jax.grad(through_cond))(1.0) == pytest.approx(expected, rel=1e-4)


@thorough
def test_atoms_on_top_of_each_other_in_one_member():
    crystal = small_crystal()

    def total(share, reaches):
        def energy(reach):
            first, second = crystal.positions
            positions = jnp.stack([first, first + reach * share * (second - first)])
            sol = ofdft.minimise(
                crystal.with_geometry(crystal.cell, positions), ofdft.WT(), throw=False
            )
            return jnp.where(sol.converged, sol.energy, 0)

        return jax.vmap(energy)(reaches).sum()

    slope = jax.jit(jax.grad(total))
    assert slope(0.9, jnp.array([1.0, 0.0])) == pytest.approx(float(slope(0.9, jnp.ones(2))) / 2)


@thorough
def test_members_may_take_different_sides_of_a_cond():
    def solve(a, c, **options):
        def fn(y, a):
            return jax.lax.cond(c > 0, lambda: jnp.log(y * a + c), lambda: jnp.cos(y * a) / (c - 1))

        return scfjax.fixed_point(fn, None, 1.0, a, max_steps=20, **options).value

    def total(a):
        return jax.vmap(lambda c: solve(a, c, adjoint=scfjax.Unrolled()))(jnp.array([2.0, -3.0]))

    expected = difference(jax.jit(lambda a: solve(a, 2.0) + solve(a, -3.0)), 1.0)
    assert jax.jit(jax.grad(lambda a: total(a).sum()))(1.0) == pytest.approx(expected, abs=1e-5)


def test_an_unrolled_solve_from_its_solution_refuses_a_derivative():
    @jax.jit
    @jax.grad
    def susceptibility(field, start):
        def fn(m, _):
            return jnp.tanh(m / 2 + field)

        options = {"max_steps": 40, "adjoint": scfjax.Unrolled()}
        return scfjax.fixed_point(fn, mixers.Linear(1.0), start, **options).value

    assert susceptibility(0.0, 0.3) == pytest.approx(2, abs=1e-5)
    with pytest.raises(Exception, match="started at its solution"):
        susceptibility(0.0, 0.0).block_until_ready()
