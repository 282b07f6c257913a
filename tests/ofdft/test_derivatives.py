"""Derivatives of the ground state, against finite differences of separate solves."""

import equinox as eqx
import jax
import numpy as np
import pytest

import scfjax
from scfjax import ofdft
from tests.systems import difference, small_crystal

SYSTEM = small_crystal()
MOVE, STRAIN = (np.random.default_rng(0).normal(size=shape) for shape in ((2, 3), (3, 3)))
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("functional", "options"),
    [
        (ofdft.WT(), {}),
        pytest.param(ofdft.WGC99(), {}, marks=slow),
        pytest.param(ofdft.WGC99(reference_density=0.027, vacuum_damping=True), {}, marks=slow),
        pytest.param(ofdft.HC(0.01, 0.65), {}, marks=slow),
        pytest.param(ofdft.Functional(ofdft.TFvW(1.0, 0.3), "PBE"), {}, marks=slow),
        pytest.param(ofdft.TFvW(), {"magnetisation": 1.0, "particle_mesh": True}, marks=slow),
    ],
)
def test_forces_and_stress_are_finite_differences(functional, options):
    system = small_crystal(**options)

    def energy(system):
        return ofdft.minimise(system, functional, tol=1e-8).energy

    phi = ofdft.minimise(system, functional, tol=1e-8).value
    moved = difference(lambda t: energy(system.moved(system.positions + t * MOVE)), 0.0)
    assert -np.vdot(ofdft.forces(system, functional, phi), MOVE) == pytest.approx(moved, abs=1e-7)
    strained = difference(lambda t: energy(system.strained(t * STRAIN)), 0.0, 2e-5)
    work = np.vdot(ofdft.stress(system, functional, phi), STRAIN) * system.grid.volume
    assert work == pytest.approx(strained, abs=2e-6)


def changed(t):
    """A move, a strain, and a change of the functional and of the pseudopotential, all at once."""
    system = SYSTEM.moved(SYSTEM.positions + t * MOVE).strained(0.1 * t * STRAIN)
    radius = SYSTEM.pseudopotentials["Al"].radius + 0.1 * t
    return eqx.tree_at(lambda s: s.pseudopotentials["Al"].radius, system, radius), 0.8 + 0.1 * t


@pytest.mark.parametrize(
    "kinetic",
    [
        lambda x: ofdft.WT(alpha=x),
        pytest.param(lambda x: ofdft.WGC99(gamma=3 * x), marks=slow),
    ],
)
def test_second_derivatives_pass_through_the_solve(kinetic):
    def energy(t):
        system, parameter = changed(t)
        return ofdft.minimise(system, kinetic(parameter), tol=1e-9).energy

    slope, curvature = jax.jit(lambda: jax.jvp(jax.grad(energy), (0.0,), (1.0,)))()
    below, middle, above = (float(energy(t)) for t in (-1e-3, 0.0, 1e-3))
    assert slope == pytest.approx((above - below) / 2e-3, rel=1e-4)
    assert curvature == pytest.approx((above - 2 * middle + below) / 1e-6, rel=1e-3)


def test_spin_at_fixed_magnetisation():
    def solve(moment):
        return ofdft.minimise(small_crystal(magnetisation=moment), ofdft.WT(), tol=1e-8)

    plain = ofdft.minimise(SYSTEM, ofdft.WT(), tol=1e-8)
    assert solve(0.0).energy == pytest.approx(float(plain.energy), abs=1e-10)
    sol = solve(1.0)
    np.testing.assert_allclose(SYSTEM.grid.integrate(sol.density), [3.5, 2.5], atol=1e-10)
    assert sol.energy == pytest.approx(float(solve(-1.0).energy), abs=1e-10)
    up, down = sol.chemical_potential.tolist()
    assert difference(lambda m: solve(m).energy, 1.0) == pytest.approx((up - down) / 2, abs=1e-7)
    assert solve(6.0).energy > sol.energy > plain.energy


@pytest.mark.thorough
def test_an_unrolled_solve_from_its_solution_gives_only_the_energys_slope():
    start = ofdft.minimise(SYSTEM, ofdft.TFvW(1.0, 0.3), tol=1e-8).value

    def solve(weight):
        options = {"max_steps": 3, "adjoint": scfjax.Unrolled()}
        sol = ofdft.minimise(SYSTEM, ofdft.TFvW(1.0, weight), y0=start, **options)
        return sol.energy, (sol.density**2).sum()

    slope, unknown = jax.jit(jax.jacfwd(solve))(0.3)
    high, low = (ofdft.minimise(SYSTEM, ofdft.TFvW(1.0, x)).energy for x in (0.301, 0.299))
    assert slope == pytest.approx(float(high - low) / 0.002, rel=1e-4) and np.isnan(unknown)
