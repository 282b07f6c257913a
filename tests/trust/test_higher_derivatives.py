"""Each output has the derivatives of finite differences, also at degenerate levels, or refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import scfjax
from scfjax import trust
from scfjax.trust.orbitals.derivative_order import derivative_order, up_to_order

thorough = pytest.mark.thorough
IMPLICIT = {"tol": 1e-13}
UNROLLED = {"adjoint": scfjax.Unrolled(), "max_steps": 3, "tol": 0.0, "throw": False}
SITES = 6
RING = -np.roll(np.eye(SITES), 1, 0) - np.roll(np.eye(SITES), -1, 0)
RING += np.diag([0.4, -0.4] * 3)  # its threefold axis leaves two pairs of levels
PUSH, PROBE = (x + x.T for x in np.random.default_rng(0).normal(size=(2, SITES, SITES)) / 4)


def ring(t, **options):
    def energy(d):
        return 2 * jnp.vdot(RING + t * PUSH, d) + jnp.sum(jnp.diag(d) ** 2)

    return trust.Problem(np.eye(SITES), 6, energy, **options)


def sum_over_states(sol):
    """A smooth function of F, but only by way of its eigenvectors."""
    filled, empty = sol.orbitals[:, :3], sol.orbitals[:, 3:]
    gaps = sol.orbital_energies[3:] - sol.orbital_energies[:3, None]
    return jnp.sum((filled.T @ PROBE @ empty) ** 2 / gaps)


def slope(function):
    return lambda t: jax.jvp(function, (t,), (1.0,))[1]


def assert_derivatives(function, how):
    """Two if they are implicit. Unrolled, the first, and no number for the second."""
    step, plain = 2e-3, jax.jit(function)
    values = np.array([plain(n * step) for n in range(-2, 3)])
    first = np.array([1, -8, 0, 8, -1]) @ values / (12 * step)
    second = np.array([-1, 16, -30, 16, -1]) @ values / (12 * step**2)
    gradient = jax.jacrev(function)
    found = jax.jit(lambda t: (gradient(t), slope(gradient)(t)))(0.0)
    np.testing.assert_allclose(found[0], first, atol=1e-7, rtol=0)
    np.testing.assert_allclose(found[1], np.nan if "adjoint" in how else second, atol=1e-5, rtol=0)


@thorough
@pytest.mark.parametrize("how", [IMPLICIT, UNROLLED], ids=["implicit", "unrolled"])
def test_derivatives_through_degenerate_orbitals(how):
    def outputs(t):
        return sum_over_states(trust.minimise(ring(t), trust.FixedPoint(), **how))

    assert_derivatives(outputs, how)


def test_two_derivatives_of_the_thermal_map_at_degenerate_levels():
    def outputs(t):
        thermal, density = trust.ThermalMap(ring(t), 0.3 + t / 4), np.eye(SITES) / 3
        return jnp.array([jnp.vdot(thermal(density), PROBE), thermal.free_energy(density)])

    assert_derivatives(outputs, IMPLICIT)


@pytest.mark.parametrize(
    "how",
    [
        pytest.param(IMPLICIT, id="implicit", marks=pytest.mark.slow),
        pytest.param(UNROLLED, id="unrolled", marks=thorough),
    ],
)
def test_derivatives_with_smearing_at_degenerate_levels(how):
    def outputs(t):
        problem = ring(t, smearing=trust.Smearing(0.3 + t / 4))
        sol = trust.minimise(problem, scfjax.mixers.Linear(0.5), **how)
        moments = jnp.vdot(sol.value, PROBE), jnp.vdot(sol.fock, PROBE)
        return jnp.array([sol.energy, sol.free_energy, *moments])

    assert_derivatives(outputs, how)


@thorough
def test_the_free_energy_of_a_failed_solve_has_no_derivative():
    def free_energy(t):
        problem, mixer = ring(t, smearing=trust.Smearing(0.3)), scfjax.mixers.Linear(0.5)
        return trust.minimise(problem, mixer, max_steps=2, throw=False).free_energy

    assert np.isnan(jax.jit(jax.grad(free_energy))(0.3))


@thorough
def test_the_findings_of_a_search_refuse_a_derivative():
    def outputs(t):
        sol = trust.minimise(ring(t), trust.Search(budget=30))
        return sol.lowest_eigenvalue, sol.minima[0].energy, sol.energy

    pull = jax.jit(lambda weights: jax.vjp(outputs, 0.1)[1](weights)[0])
    assert np.isfinite(pull((0.0, 0.0, 1.0)))
    for weights in ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0)):
        with pytest.raises(Exception, match="neither has a derivative"):
            pull(weights).block_until_ready()


@thorough
@pytest.mark.parametrize("smeared", [False, True])
def test_an_unrolled_solve_that_starts_at_or_near_its_solution_refuses_a_derivative(smeared):
    solver = scfjax.mixers.Linear(0.7) if smeared else trust.FixedPoint()
    options = {"smearing": trust.Smearing(0.3)} if smeared else {}

    def solve(t, start, **how):
        return trust.minimise(ring(t, **options), solver, start, max_steps=60, **how).value

    exact = jax.jit(lambda t: solve(t, None, tol=1e-12))

    @jax.jit
    @jax.grad
    def response(t, start):
        return jnp.vdot(solve(t, start, tol=1e-7, adjoint=scfjax.Unrolled()), PROBE)

    for distance in (0.0, 1e-6):
        with pytest.raises(Exception, match="started at its solution"):
            response(0.0, exact(distance)).item()
    expected = jnp.vdot(exact(1e-4) - exact(-1e-4), PROBE) / 2e-4
    assert response(0.0, exact(1e-3)) == pytest.approx(float(expected), rel=0.01)


def test_a_smeared_shell_that_only_the_symmetry_holds_refuses_a_derivative():
    """Unequally filled, its two functions are coupled by F. Equally filled, they respond."""
    coupling = np.array([[0.0, 1.0], [1.0, 0.0]])

    @jax.jit
    @jax.grad
    def response(field, temperature):
        def energy(d):
            split = d[0, 0] - d[1, 1]
            return (2 * field + 0.1 * split) * jnp.vdot(coupling, d) - split**2

        settings = {"irreps": "xy", "guess": np.diag([1.0, 0])}
        problem = trust.Problem(
            np.eye(2), 2, energy, smearing=trust.Smearing(temperature), **settings
        )
        thermal, mixer = trust.ThermalMap.of(problem), scfjax.mixers.Linear(1.0)
        return scfjax.fixed_point(thermal, mixer, thermal.y0, tol=1e-12).value[0, 1]

    # For two half-full levels δD = -δF/4T. The unknowns are the split and twice D₀₁.
    warm, feedback = 2.0, np.array([[-1.0, 0.05], [0.05, 0.0]])
    expected = -np.linalg.solve(2 * warm * np.eye(2) + feedback, [0, 1.0])[1] / 2
    assert response(0.0, warm) == pytest.approx(expected)
    with pytest.raises(Exception, match="fills a shell unequally"):
        response(0.0, 0.1).item()


def test_a_derivative_above_the_highest_is_refused():
    def quartic(t):
        return up_to_order(2, t**4, t, "only two")

    assert jax.hessian(quartic)(2.0) == jax.grad(slope(quartic))(2.0) == 48
    assert np.isnan(slope(jax.hessian(quartic))(2.0))
    with pytest.raises(Exception, match="only two"):
        jax.grad(jax.hessian(quartic))(2.0)


def test_the_order_is_counted_through_jit_vmap_and_loops():
    def cubic(t):
        return derivative_order(t) * t**3 / 6

    def looped(t):
        return jax.lax.map(jax.jit(cubic), t[None]).sum()

    for function in (jax.jit(cubic), lambda t: jax.vmap(cubic)(t[None]).sum(), looped):
        one, first = jnp.array(1.0), jax.grad(function)
        assert (function(one), first(one), jax.jacfwd(first)(one)) == pytest.approx((0, 0.5, 2))
        assert jax.grad(jax.grad(first))(one) == pytest.approx(3)


def test_rounding_does_not_turn_the_orbitals_of_a_step_that_is_differentiated():
    """Or reverse mode, which repeats each step, would join the derivatives of two choices."""
    frame = ring(0.0).frame()

    @jax.jit
    def orbitals(noise):
        return jax.jvp(lambda t: frame.lowest_of((RING + t * PUSH)[None]), (noise,), (1.0,))[0]

    np.testing.assert_allclose(orbitals(1e-14), orbitals(-1e-14), atol=1e-10)
    vectors = orbitals(0.0)[0]
    levels = np.diag(np.linalg.eigvalsh(RING))
    np.testing.assert_allclose(vectors.T @ RING @ vectors, levels, atol=1e-12)
