import jax
import jax.numpy as jnp
import numpy as np
import pytest

import scfjax
from scfjax import ofdft
from scfjax.planewave import Density
from scfjax.planewave.lindhard import THOMAS_FERMI
from tests.systems import difference, small_crystal

SYSTEM = small_crystal()


@pytest.mark.thorough
@pytest.mark.parametrize(
    "kinetic",
    [ofdft.WT(), ofdft.WT(alpha=1.0, beta=0.6), ofdft.WGC99(gamma=3.6), ofdft.HC(0.01, 0.65, 96)],
)
def test_nonlocal_functionals_have_the_lindhard_response(kinetic):
    grid, rho = SYSTEM.grid, float(SYSTEM.mean_density)
    q = grid.reciprocal[0]
    wave = jnp.cos(grid.points @ q)

    def energy(size):
        return kinetic.energy(Density(grid, rho + size * wave), kinetic.prepare(SYSTEM))

    uniform, curvature = jax.jit(lambda: (energy(0.0), jax.jacfwd(jax.jacfwd(energy))(0.0)))()
    k_fermi = (3 * np.pi**2 * rho) ** (1 / 3)
    eta = np.linalg.norm(q) / (2 * k_fermi)
    f = 0.5 + (1 - eta**2) / (4 * eta) * np.log(abs((1 + eta) / (1 - eta)))
    assert uniform == pytest.approx(THOMAS_FERMI * rho ** (5 / 3) * grid.volume)
    assert 2 * curvature / grid.volume == pytest.approx(np.pi**2 / (k_fermi * f), rel=1e-4)


def test_semilocal_sum_and_the_two_von_weizsacker_forms():
    grid = SYSTEM.grid
    wave = jnp.sin(grid.points @ grid.reciprocal[2])

    def energy(kinetic, phi):
        return kinetic.energy(Density(grid, phi * phi, phi), kinetic.prepare(SYSTEM))

    exact = grid.volume * jnp.sum(grid.reciprocal[2] ** 2) / 4
    assert energy(ofdft.VW(), wave) == pytest.approx(exact)
    assert energy(ofdft.VW(vw_form="chain-rule"), wave + 2) == pytest.approx(exact)
    assert energy(ofdft.VW(vw_form="chain-rule"), wave) == energy(ofdft.VW(), abs(wave))
    parts = 0.5 * energy(ofdft.TF(), wave) + 0.2 * exact
    assert energy(ofdft.TFvW(0.5, 0.2), wave) == pytest.approx(parts)


def test_a_term_is_its_energy_alone_and_may_close_over_a_tracer():
    def solve(strength):
        extra = {"contact": lambda density: strength * density.grid.integrate(density.rho**2)}
        return ofdft.minimise(SYSTEM, ofdft.Functional(ofdft.TFvW(), extra=extra), tol=1e-9)

    def energy_and_term(strength):
        sol = solve(strength)
        return sol.energy, sol.terms["contact"]

    slope, term = jax.jit(jax.grad(energy_and_term, has_aux=True))(2.0)
    assert slope == pytest.approx(term / 2.0)  # Hellmann and Feynman


@pytest.mark.thorough
def test_equation_of_state_in_one_call_with_its_slope():
    def energy(scale, **options):
        return ofdft.minimise(SYSTEM.scaled(scale), ofdft.WT(), tol=1e-9, **options).energy

    scales = jnp.array([0.97, 1.0, 1.03, 0.05])
    both = jax.value_and_grad(lambda scale: energy(scale, throw=False))
    energies, slopes = jax.jit(jax.vmap(both))(scales)
    for i, scale in enumerate(np.asarray(scales[:3])):
        assert energies[i] == pytest.approx(float(energy(scale)), abs=1e-11)
        assert slopes[i] == pytest.approx(float(difference(energy, scale)), abs=1e-6)
    assert np.isnan(energies[3])  # its atoms overlap


def test_failure_under_jit_raises():
    solve = jax.jit(lambda s: ofdft.minimise(s, ofdft.TF(), max_steps=2).energy)
    with pytest.raises(Exception, match="max_steps"):
        solve(SYSTEM).block_until_ready()


@pytest.mark.thorough
def test_unrolled_derivative_of_progress():
    def progress(weight):
        solver = ofdft.LBFGS(ofdft.preconditioners.Lindhard(hartree=weight))
        options = {"max_steps": 4, "throw": False, "adjoint": scfjax.Unrolled()}
        return jnp.log(ofdft.minimise(SYSTEM, ofdft.TFvW(), solver, **options).residual_norm)

    both = jax.jit(jax.value_and_grad(progress))
    assert both(0.8)[1] == pytest.approx(float(difference(lambda w: both(w)[0], 0.8)), rel=1e-5)
