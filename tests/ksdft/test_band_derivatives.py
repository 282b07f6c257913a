"""The derivatives of the `Bands`, against finite differences, and where there are none."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk

import scfjax
from scfjax import ksdft, mixers
from scfjax.core.algebra import fermi, tree
from scfjax.interop.ase import system
from scfjax.planewave import Grid
from scfjax.planewave.grid.screening import Screening
from tests.solids import small

SHEAR = np.array([[0.3, 0.5, 0.1], [0.5, -0.4, 0.2], [0.1, 0.2, 0.6]])


def central(function, at, step=1e-4):
    above, below = function(at + step), function(at - step)
    return jax.tree.map(lambda a, b: np.asarray(a - b) / (2 * step), above, below)


def assert_close(found, expected, share):
    for name, slope in expected.items():
        bound = share * np.abs(slope).max()
        np.testing.assert_allclose(found[name], slope, rtol=0, atol=bound, err_msg=name)


def test_a_density_matrix_follows_its_count():
    fock = np.diag([0.0, 0.1, 0.1, 0.5]) + 0.02

    def matrix(count):
        return fermi.density_matrix(fock, count, 0.05)

    slope = jax.jit(jax.jacrev(matrix))(1.5)
    np.testing.assert_allclose(slope, central(jax.jit(matrix), 1.5), atol=1e-7)


def test_the_fermi_level_has_higher_derivatives():
    def fermi_level(count):  # of one level at zero: T ln(f/(1 - f))
        return fermi.find_fermi_level(jnp.zeros(1), 1.0, count, 0.1)

    assert jax.jit(jax.hessian(fermi_level))(0.2) == pytest.approx(0.1 * (0.8**-2 - 0.2**-2))


@pytest.mark.thorough
def test_screening_follows_the_states_and_is_linear_at_no_charge():
    screening = Screening(Grid(np.diag([5.0, 5.0, 30.0]), (6, 6, 36)), 3)
    rng = np.random.default_rng(0)
    states, more, charge = rng.uniform(0, 0.1, (3, 6, 6, 36)) * (np.arange(36) < 20)

    @jax.jit
    def with_slope(t, size):
        def screened(t):
            return screening.screen(states + t * more, (size + t) * charge)

        return jax.jvp(screened, (t,), (1.0,))

    value, slope = with_slope(0.0, 1.0)
    np.testing.assert_allclose(slope, central(lambda t: with_slope(t, 1.0)[0], 0.0), atol=1e-8)
    np.testing.assert_allclose(with_slope(0.0, 0.0)[1], value, atol=1e-12)


def test_screening_keeps_its_transpose_for_an_implicit_derivative():
    screening = Screening(Grid(np.diag([5.0, 5.0, 30.0]), (6, 6, 36)), 3)
    states, x, y = np.random.default_rng(0).uniform(0, 0.1, (3, 6, 6, 36)) * (np.arange(36) < 20)
    screen = functools.partial(screening.screen, states)
    (pulled,) = jax.jit(jax.linear_transpose(screen, x))(y)
    assert np.vdot(pulled, x) == pytest.approx(np.vdot(y, jax.jit(screen)(x)), rel=1e-3)


def deformed(problem, t):
    """Scaled, sheared and heated by the three numbers."""
    solid = problem.system.scaled(1 + t[0]).strained(t[1] * SHEAR)
    return tree.replace(problem.with_system(solid), temperature=problem.temperature + t[2] / 10)


def sums(bands):
    return {
        "occupations": jnp.sum(bands.occupations**2),
        "band energy": jnp.sum(bands.occupations * bands.eigenvalues),
        "fermi level": bands.fermi_level,
        "ldos": bands.ldos,
        "lowest band": abs(bands.orbitals[:, 0, 0]) ** 4,
    }


@functools.cache
def aluminium():
    """At Γ. The last band is one of a level of three, and too high to count in the LDOS."""
    solid = system(bulk("Al", a=4.03), grid=(12, 12, 12))
    return ksdft.Problem(solid, cutoff=3.0, temperature=0.005, num_bands=12)


def of_the_map(t):
    bands = deformed(aluminium(), t).evaluate(jnp.full((12, 12, 12), 0.027))[1]
    return sums(bands), bands


@functools.cache
def forward():
    return jax.jit(lambda t, direction: jax.jvp(of_the_map, (t,), (direction,)))


def levels_of(bands):
    """Which bands share a level."""
    levels = np.asarray(bands.eigenvalues[0, 0])
    return abs(levels[:, None] - levels) < 1e-9


@pytest.mark.parametrize("change", ["scale", "shear", "heat"])
def test_forward_mode_is_right_or_nan(change):
    direction = 1.0 * (np.array(["scale", "shear", "heat"]) == change)
    start = np.array([0, 0, 0.25 * (change == "heat")])  # so hot that the LDOS widens too
    (_, bands), (slopes, tangent) = forward()(start, direction)
    same = levels_of(bands)

    def outputs(t):
        found, bands = forward()(start + t * direction, direction)[0]
        weights = same @ abs(bands.orbitals[0, 0]) ** 2
        return found, weights, same @ bands.eigenvalues[0, 0] / same.sum(1), bands.change

    expected, weights, levels, norm = central(outputs, 0.0, 1e-5)
    assert_close(slopes, expected, 1e-5)
    np.testing.assert_allclose(tangent.eigenvalues[0, 0, :-1], levels[:-1], atol=1e-6)
    assert tangent.change == pytest.approx(norm, rel=1e-5) and np.isnan(tangent.eigensolver_error)

    found = 2 * np.real(bands.orbitals.conj() * tangent.orbitals)[0, 0]
    lacking = {"scale": same[-1], "shear": same[-1] | (same.sum(1) > 1), "heat": False}[change]
    np.testing.assert_array_equal(np.isnan(found).all(1), lacking)
    kept = ~(same[-1] | lacking)
    np.testing.assert_allclose(same[kept][:, kept] @ found[kept], weights[kept], atol=1e-6)


@pytest.mark.thorough
def test_reverse_mode_is_right_or_raises():
    def outputs(t):
        found, bands = of_the_map(t)
        c, kinetic = bands.orbitals[0, 0], aluminium().basis.kinetic(aluminium().system.grid)[0]
        each = jnp.sum(abs(c) ** 2 * kinetic, 1)
        refused = [c[0, 0].imag + c[0, 0].real, jnp.sum(abs(c[level]) ** 4), each[-1]]
        return found | {"level": each[level].sum()}, jnp.stack([*refused, bands.eigensolver_error])

    same = levels_of(forward()(np.zeros(3), np.zeros(3))[0][1])
    level = same[np.argmax(same.sum(1) == 3)]
    assert level.sum() == 3
    pulled = jax.jit(
        lambda t, weights: (lambda y, back: (y, back(weights)[0]))(*jax.vjp(outputs, t))
    )
    zeros = jax.tree.map(lambda x: np.zeros(x.shape), jax.eval_shape(outputs, np.zeros(3)))
    direction, rng = np.array([0.7, 1.0, -0.4]), np.random.default_rng(0)
    for name, slope in central(lambda t: pulled(t * direction, zeros)[0][0], 0.0, 1e-5).items():
        weights = rng.normal(size=slope.shape)
        found = pulled(np.zeros(3), (zeros[0] | {name: weights}, zeros[1]))[1] @ direction
        assert found == pytest.approx(np.sum(weights * slope), rel=1e-4), name
    for weights in np.eye(4):
        with pytest.raises(Exception, match="no derivative"):
            pulled(np.zeros(3), (zeros[0], weights))[1].block_until_ready()


@pytest.mark.thorough
def test_the_start_follows_a_nonlocal_potential():
    """So an unrolled slope has the start's share."""
    problem = small(bulk("Si"), 4.0, kpoints=(1, 1, 1), initial_magnetisation=1.0)
    weights = np.random.default_rng(0).normal(size=(2, *problem.system.shape))

    def strengths(problem):
        return problem.system.pseudopotentials["Si"].channels[0].strengths

    @jax.jit
    @jax.value_and_grad
    def start(factor):
        return jnp.vdot(weights, eqx.tree_at(strengths, problem, factor * strengths(problem)).y0)

    assert start(1.0)[1] == pytest.approx(central(lambda x: start(x)[0], 1.0, 0.02), rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_solve_with_symmetry_and_spin_has_the_slopes_of_one_without(mode):
    solid = system(bulk("Si"), {"Si": "gth-lda"}, grid=(24, 24, 24), magnetisation=1.0)
    problem = ksdft.Problem(solid, cutoff=7.5, kpoints=(2, 2, 2), symmetry=True, num_bands=14)
    assert problem.basis.present.shape[1] > 250  # for the iterative eigensolver
    kept, direction = problem.symmetry.unfolding.representatives, np.array([0.7, 1.0, -0.4])

    def outputs(bands):
        found = sums(bands)
        return found | {"ldos": found["ldos"][1, 2, 3], "lowest band": found["lowest band"].sum()}

    def whole(t):
        bands = ksdft.solve(deformed(problem.unfolded(), t * direction), tol=1e-9).aux
        names = "eigenvalues", "occupations", "orbitals"
        return outputs(tree.replace(bands, **{x: getattr(bands, x)[:, kept] for x in names}))

    def reduced(t):
        return outputs(ksdft.solve(deformed(problem, t * direction), tol=1e-9).aux)

    assert_close(jax.jit(mode(reduced))(0.0), central(jax.jit(whole), 0.0), 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["forward", "reverse"])
@pytest.mark.parametrize("name", ["LDOS", "Polarisable"])
def test_unrolled_slopes_follow_the_bands_in_the_preconditioner(name, mode):
    """By the mixer's step, and by a move that splits the crystal's degenerate levels."""
    problem = small(bulk("Si"), 4.0, kpoints=(2, 2, 1), num_bands=8)
    y0, push = problem.y0, np.array([[0.3, 0.1, -0.2], [0.0, 0.0, 0.0]])

    def cost(t):
        moved = problem.with_system(problem.system.moved(problem.system.positions + t[1] * push))
        screening = ksdft.LDOS(moved.system) if name == "LDOS" else ksdft.Polarisable(moved)
        mixer = mixers.Anderson(0.6 + t[0], preconditioner=screening)
        options = {"tol": 0.0, "max_steps": 4, "throw": False, "adjoint": scfjax.Unrolled()}
        sol = ksdft.solve(moved, mixer, y0, **options)
        return jnp.log10(sol.history["residual_norm"]).mean() + sol.value[1, 2, 3] / y0.mean()

    @jax.jit
    def with_slope(t, direction):
        if mode == "forward":
            return jax.jvp(cost, (t,), (direction,))
        value, gradient = jax.value_and_grad(cost)(t)
        return value, gradient @ direction

    # Single precision blurs how `Polarisable` follows a level that splits.
    for direction, error in zip(np.eye(2), (1e-3, 1e-3 if name == "LDOS" else 2e-2), strict=True):
        expected = central(lambda t, d=direction: with_slope(t * d, d)[0], 0.0, 3e-3)
        assert with_slope(np.zeros(2), direction)[1] == pytest.approx(expected, rel=error)


def on_two_devices(unrolled):
    """They do not divide the three k-points. The slope is of every kind of output at once."""
    problem = small(bulk("Si"), 3.0, kpoints=(5, 1, 1), num_bands=11, devices=jax.devices()[:2])
    options = {"adjoint": scfjax.Unrolled(), "max_steps": 3, "throw": False} if unrolled else {}

    @jax.jit
    @jax.value_and_grad
    def total(t):
        sol = ksdft.solve(deformed(problem, (0.0, 0.03 + t, t)), tol=1e-10, **options)
        found = sums(sol.aux)
        return sum(map(jnp.sum, (found | {"ldos": 100 * found["ldos"][1, 2, 3]}).values()))

    assert total(0.0)[1] == pytest.approx(central(lambda t: total(t)[0], 0.0), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("unrolled", [False, True])
def test_devices_share_the_derivative(unrolled):
    code = "import tests.conftest; from tests.ksdft.test_band_derivatives import on_two_devices"
    code += f"; on_two_devices({unrolled})"
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", code], env=os.environ | flags, cwd=root, check=True)
