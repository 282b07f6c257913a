import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk
from scipy.special import entr

import scfjax
from scfjax import ksdft, mixers
from scfjax.core.algebra import tree
from scfjax.interop.ase import system
from scfjax.ksdft.bands import eigensolver
from scfjax.planewave import HARTREE, lda
from tests.published import hold
from tests.reference import pseudo_file, structure
from tests.solids import small
from tests.systems import difference


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "kpoints", "rydberg"),
    [
        ("primitive", (4, 4, 4), -4.23679331),
        ("al4-slab", (2, 2, 1), -16.96531090),
        pytest.param("al16-slab", (2, 2, 1), -68.22476209, marks=pytest.mark.slow),
    ],
)
def test_against_quantum_espresso(name, kpoints, rydberg):
    atoms = bulk("Al", a=3.97) if name == "primitive" else structure(name)
    solid = system(atoms, {"Al": pseudo_file("al.lda.upf")}, cutoff=24 * HARTREE)
    # Quantum ESPRESSO's default of 29 bands cuts off occupied states of the long slab, and the
    # reference shows it: with enough bands the energy is 4 meV/atom lower.
    bands = 29 if name == "al16-slab" else None
    problem = ksdft.Problem(solid, cutoff=6, kpoints=kpoints, temperature=0.01, num_bands=bands)
    sol = ksdft.solve(problem, tol=1e-7, throw=False)
    assert sol.result == (scfjax.RESULTS.too_few_bands if bands else scfjax.RESULTS.converged)
    assert sol.energy == pytest.approx(rydberg / 2, abs=1e-3 / HARTREE * len(atoms))
    errors = 2 * np.abs(sol.history["energy"][: sol.stats["num_steps"]] - sol.energy)
    hold(np.flatnonzero(errors > 1e-9)[-1] + 2, "ksdft_local/cells", name, "Iterations")


@functools.cache
def aluminium(**options):
    """fcc, whose bands are degenerate at every point of this mesh."""
    solid = system(bulk("Al", a=4.03), cutoff=12 * HARTREE)
    return ksdft.Problem(solid, kpoints=(2, 2, 2), temperature=0.03, **options)


def test_iterative_and_dense_eigensolvers_agree(monkeypatch):
    solid = system(bulk("Al", a=4.03), cutoff=28 * HARTREE)
    problem = ksdft.Problem(solid, kpoints=(2, 1, 1))
    dense, dense_bands = problem.evaluate(problem.y0)
    monkeypatch.setattr(eigensolver, "_DENSE_UP_TO", 0)
    # Another number of bands, so that it is compiled anew.
    density, bands = ksdft.Problem(solid, kpoints=(2, 1, 1), num_bands=10).evaluate(problem.y0)
    assert 0 == dense_bands.eigensolver_error < bands.eigensolver_error < 1e-10
    np.testing.assert_allclose(
        bands.eigenvalues[..., :5], dense_bands.eigenvalues[..., :5], atol=1e-10
    )
    np.testing.assert_allclose(density, dense, atol=1e-8)


@pytest.mark.thorough
def test_the_response_at_degenerate_bands_with_spin_and_pbe():
    problem = aluminium(xc="PBE", initial_magnetisation=0.5, num_bands=12)
    rho, rng = problem.y0, np.random.default_rng(0)
    push, pull = rho * rng.normal(size=rho.shape), rng.normal(size=rho.shape)

    def output(t):
        hotter = tree.replace(problem, temperature=0.03 + t / 10)
        return jnp.vdot(pull, hotter.with_system(problem.system.scaled(1 + t))(rho + t * push))

    both = jax.jit(jax.value_and_grad(output))
    assert both(0.0)[1] == pytest.approx(
        float(difference(lambda t: both(t)[0], 0.0, 1e-5)), rel=1e-6
    )


@pytest.mark.thorough
def test_equation_of_state_with_two_derivatives():
    problem = aluminium()

    def energy(scale):
        return ksdft.solve(problem.with_system(problem.system.scaled(scale)), tol=1e-10).energy

    def with_slope(scale):
        return jax.jvp(energy, (scale,), (1.0,))

    scales = jnp.array([0.9999, 1.0, 1.0001])
    (energies, slopes), (_, curvatures) = jax.jit(
        jax.vmap(lambda s: jax.jvp(with_slope, (s,), (1.0,)))
    )(scales)
    assert slopes[1] == pytest.approx(float(energies[2] - energies[0]) / 2e-4, rel=1e-5)
    assert curvatures[1] == pytest.approx(float(slopes[2] - slopes[0]) / 2e-4, rel=1e-5)


@pytest.mark.thorough
def test_spin_relaxes_or_stays_fixed():
    plain = ksdft.solve(aluminium())
    free = ksdft.solve(aluminium(initial_magnetisation=0.4))
    assert free.energy == pytest.approx(float(plain.energy), abs=1e-10)
    solid = system(bulk("Al", a=4.03), cutoff=12 * HARTREE, magnetisation=0.4)
    fixed = ksdft.solve(ksdft.Problem(solid, kpoints=(2, 2, 2), temperature=0.03))
    np.testing.assert_allclose(solid.grid.integrate(fixed.density), [1.7, 1.3], atol=1e-6)
    assert fixed.energy > plain.energy + 1e-3


def test_preconditioners_are_their_dielectric_functions():
    solid = system(bulk("Al", a=4.03, cubic=True).repeat((1, 1, 4)), grid=(12, 12, 48))
    q = solid.grid.reciprocal[2]
    wave, q2 = jnp.cos(solid.grid.points @ q), float(q @ q)
    uniform = type("Bands", (), {"ldos": jnp.full(solid.shape, 0.64 / (4 * np.pi))})
    metal = q2 / (q2 + 0.64)
    np.testing.assert_allclose(ksdft.Kerker(solid, 0.8)(wave, None), metal * wave, atol=1e-12)
    np.testing.assert_allclose(ksdft.LDOS(solid)(wave, uniform), metal * wave, atol=1e-4)
    insulator = 1 / (1 + 1 / (1 / 9 + q2 / 0.64))
    np.testing.assert_allclose(ksdft.Dielectric(solid)(wave, None), insulator * wave, atol=1e-12)
    spins = jnp.stack([wave, -wave])
    np.testing.assert_allclose(ksdft.Kerker(solid)(spins, None), spins, atol=1e-12)


@pytest.mark.thorough
def test_a_map_with_too_few_bands_fails():
    hot = tree.replace(aluminium(num_bands=12), temperature=np.array(0.3))
    with pytest.raises(ValueError, match="num_bands"):
        hot(hot.y0)
    assert np.isnan(jax.jit(lambda rho: hot(rho))(hot.y0)).all()


def test_the_map_goes_through_the_front_door_and_bad_input_is_named():
    problem = aluminium()
    mixer = mixers.MSBB(preconditioner=ksdft.LDOS(problem.system))
    sol = scfjax.fixed_point(problem.evaluate, mixer, problem.y0, has_aux=True)
    assert sol.aux.free_energy == pytest.approx(float(ksdft.solve(problem).energy), abs=1e-10)
    with pytest.raises(scfjax.ConvergenceError, match="num_bands"):
        ksdft.solve(tree.replace(aluminium(num_bands=12), temperature=np.array(0.3)))
    with pytest.raises(ValueError, match="four times"):
        ksdft.Problem(problem.system, cutoff=9)
    with pytest.raises(scfjax.MemoryLimitError):
        ksdft.Problem(problem.system, kpoints=(900, 900, 900))


def test_naming_the_default_mixer_gives_the_default_and_a_factor_of_one_no_preconditioner():
    problem = aluminium()
    default, named = ksdft.solve(problem), ksdft.solve(problem, mixers.Auto())
    assert isinstance(default, ksdft.Solution)
    np.testing.assert_array_equal(named.history["residual_norm"], default.history["residual_norm"])
    bare = ksdft.solve(problem, mixers.Auto(preconditioner=1.0), max_steps=1, throw=False)
    step, residual = bare.state.y - problem.y0, problem(problem.y0) - problem.y0
    np.testing.assert_allclose(step, bare.history["step_size"][0] * residual, atol=1e-12)


def test_a_swapped_functional_gives_the_problem_that_was_built_with_it():
    with pytest.warns(UserWarning, match="made for"):
        swapped = small(bulk("Al"), 3.0).with_xc("PBE")
    with pytest.warns(UserWarning, match="made for"):
        assert eqx.tree_equal(swapped, small(bulk("Al"), 3.0, xc="PBE"))
    with pytest.raises(TypeError, match=r"scfjax\.planewave\.pbe"):
        swapped.with_xc(scfjax.xc.pbe)
    factor = [1.0]

    def scaled_lda(density):
        return factor[0] * lda(density)

    before = jax.tree.structure(swapped.with_xc(scaled_lda))
    assert jax.tree.structure(swapped.with_xc(scaled_lda)) == before
    factor[0] = 0.9  # so jit must not take the old program
    assert jax.tree.structure(swapped.with_xc(scaled_lda)) != before


def test_the_gradient_by_a_whole_problem_has_the_entropy_and_the_stress():
    problem = aluminium()
    slopes, sol = eqx.filter_grad(lambda p: ksdft.solve(p).energy)(problem), ksdft.solve(problem)
    filled = np.asarray(sol.aux.occupations[0])
    entropy = 2 * problem.basis.weights @ (entr(filled) + entr(1 - filled)).sum(1)
    assert slopes.temperature == pytest.approx(-entropy, rel=1e-8)
    scaled = (problem.with_system(problem.system.scaled(1 + x)) for x in (1e-4, -1e-4))
    above, below = (ksdft.solve(each).energy for each in scaled)
    slope = np.vdot(slopes.system.cell, problem.system.cell)
    assert slope == pytest.approx(float(above - below) / 2e-4, rel=1e-4)
