"""The map with nonlocal projectors: its eigensolver, its derivatives and its number of bands."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk

import scfjax
from scfjax import ksdft, ofdft
from scfjax.core.algebra import tree
from scfjax.ksdft.bands.eigensolver import lowest_bands
from scfjax.ksdft.basis.orbitals import split
from scfjax.ksdft.basis.plane_waves import Transform
from scfjax.ksdft.guess.superposition import initial_orbitals
from scfjax.ksdft.hamiltonian.operator import Hamiltonian
from scfjax.ksdft.hamiltonian.projectors import Projectors
from scfjax.planewave import PseudopotentialError, read_gth
from tests.solids import small
from tests.systems import difference


@pytest.fixture(scope="module")
def copper():
    """The Hamiltonian of the ions, noise for its bands, and its dense eigenpairs."""
    problem = small(bulk("Cu"), 22.0, kpoints=(1, 1, 1))
    prepared, point = problem.prepare(), jax.tree.map(lambda x: x[0], problem.basis)
    beta = Projectors(prepared.projectors.functions[0], prepared.projectors.strengths)
    kinetic = point.kinetic(problem.system.grid)
    h = Hamiltonian(point, Transform(point), kinetic, prepared.ions.potential, beta)
    noise = split(initial_orbitals(problem, {})[0, 0])
    levels, vectors = np.linalg.eigh(jax.jit(Hamiltonian.matrix)(h))
    return h, noise, levels[: len(noise)], split(vectors.T[: len(noise)])


def test_the_iteration_finds_the_lowest_levels_of_the_dense_matrix_from_noise(copper):
    h, noise, expected, _ = copper
    levels, _, errors = jax.jit(lowest_bands)(h, noise, np.full(len(noise), 1e-8))
    assert 0 < errors.max() < 2e-8
    np.testing.assert_allclose(levels, expected, atol=1e-12)


def test_rough_bands_do_not_keep_the_accurate_ones_from_their_tolerance(copper):
    h, noise, _, exact = copper
    slack = np.where(np.arange(len(noise)) < 6, 1.0, 1e6)
    guess = exact + 1e-8 * slack[:, None, None] * noise
    assert jax.jit(lowest_bands)(h, guess, 1e-9 * slack)[2][:6].max() < 2e-9


@pytest.mark.thorough
def test_the_response_of_a_magnet_to_strain_a_projector_and_the_density():
    metal = read_gth("Cu", "gth-lda")
    problem = small(
        bulk("Cu"), 18.0, kpoints=(2, 1, 1), initial_magnetisation=0.5, temperature=0.02
    )
    rho, rng = problem.y0, np.random.default_rng(0)
    push, pull = rho * rng.normal(size=rho.shape), rng.normal(size=rho.shape)

    def output(t):
        *others, d = metal.channels
        d = tree.replace(d, strengths=d.strengths * (1 + t), radius=d.radius * (1 - t / 3))
        potentials = {"Cu": tree.replace(metal, channels=(*others, d))}
        solid = tree.replace(problem.system, pseudopotentials=potentials).scaled(1 + t)
        return jnp.vdot(pull, problem.with_system(solid)(rho + t * push))

    both = jax.jit(jax.value_and_grad(output))
    expected = float(difference(lambda t: both(t)[0], 0.0, 1e-5))
    assert both(0.0)[1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_bands_are_added_until_the_highest_are_empty():
    problem = small(bulk("Al"), 6.0, temperature=0.06)
    sol = ksdft.solve(problem)
    bands, steps = sol.aux.eigenvalues.shape[2], int(sol.stats["num_evals"])
    assert bands > problem.num_bands and sol.aux.occupations[..., -2:].max() < 1e-5
    assert np.isfinite(sol.history["energy"]).sum() == steps and sol.history["energy"].size == 100
    plenty = ksdft.solve(small(bulk("Al"), 6.0, temperature=0.06, num_bands=30))
    assert sol.energy == pytest.approx(float(plenty.energy), abs=1e-6)
    again = problem.evaluate(sol.value)[1].free_energy
    assert again == pytest.approx(float(plenty.energy), abs=1e-6)
    with pytest.raises(scfjax.MemoryLimitError, match="bands"):
        ksdft.solve(tree.replace(problem, memory_limit=1.0))


def test_orbital_free_dft_refuses_projectors():
    with pytest.raises(PseudopotentialError, match="nonlocal projectors"):
        ofdft.minimise(small(bulk("Al")).system)


@pytest.mark.thorough
def test_a_negative_spin_density_is_harmless_and_a_nan_is_passed_on():
    problem = small(
        bulk("Al"), 4.0, xc="PBE", initial_magnetisation=0.5, potentials={"Al": "gth-pbe"}
    )
    rho = problem.y0
    assert np.isfinite(
        problem(rho.at[:, :3].set(jnp.array([1e-4, -2e-4])[:, None, None, None]))
    ).all()
    assert np.isnan(problem(rho.at[0, 0, 0, 0].set(np.nan))).all()
