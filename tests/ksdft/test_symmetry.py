import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from hypothesis import given
from hypothesis import strategies as st

from scfjax import RESULTS, ksdft
from scfjax.core.algebra import tree
from scfjax.interop.ase import KohnSham
from scfjax.ksdft.postprocess.moments import atomic_moments
from tests.solids import small


def hydrogen():
    """Stretched, so it orders. Inversion flips the spins, and leaves a force on each atom."""
    cell = np.diag([3.0, 3.0, 4.6])
    return Atoms("H2", [[0, 0, 0], [1.5, 1.5, 1.9]], cell=cell, pbc=True)


CRYSTALS = {
    "diamond": (bulk("Si"), None),
    "hcp": (bulk("Mg"), None),
    "wurtzite": (bulk("AlN", "wurtzite", a=3.1, c=5.0, u=0.38), None),
    "antiferromagnet": (hydrogen(), [0.8, -0.8]),
}


@functools.cache
def crystal(name):
    atoms, moments = CRYSTALS[name]
    return small(atoms, 4.0, kpoints=(3, 3, 3), symmetry=True, initial_magnetisation=moments)


@given(st.sampled_from(list(CRYSTALS)), st.integers(0, 100))
def test_the_average_is_an_orthogonal_projection_onto_symmetric_fields(name, seed):
    problem, rng = crystal(name), np.random.default_rng(seed)
    shape, operations = problem.system.shape, problem.symmetry.operations
    average = jax.jit(lambda field: problem.symmetrise(field))
    a, b = rng.normal(size=(2, problem.num_spins, *shape))
    mean = np.asarray(average(a))
    np.testing.assert_allclose(average(mean), mean, atol=1e-12)
    assert np.vdot(mean, b) == pytest.approx(np.vdot(a, average(b)))
    assert mean.sum() == pytest.approx(a.sum()) and mean.std() > 0.01

    def value_at(x):
        waves = [np.exp(2j * np.pi * np.fft.fftfreq(n, 1 / n) * x[i]) for i, n in enumerate(shape)]
        return np.einsum("sxyz,x,y,z->s", np.fft.fftn(mean, axes=(1, 2, 3)), *waves)

    x, i = rng.random(3), rng.integers(len(operations.signs))
    image = value_at(operations.rotations[i] @ x + operations.translations[i])
    np.testing.assert_allclose(image[:: operations.signs[i]], value_at(x), atol=1e-8)


@pytest.mark.slow
def test_an_antiferromagnet_has_the_results_of_the_whole_mesh():
    options = {"kpoints": (3, 3, 2), "initial_magnetisation": [0.8, -0.8]}
    reduced, whole = (small(hydrogen(), 7.0, symmetry=on, **options) for on in (True, False))
    assert len(reduced.basis.weights) == 6 < len(whole.basis.weights)
    ours, theirs = (ksdft.solve(problem, tol=1e-8) for problem in (reduced, whole))
    assert ours.energy == pytest.approx(float(theirs.energy), abs=1e-6)
    up, down = atomic_moments(reduced.system, ours.density)
    assert up == pytest.approx(-down, abs=1e-3) and up > 0.5
    forces, stress = ksdft.forces_and_stress(reduced, ours)
    expected = ksdft.forces_and_stress(whole, theirs)
    assert abs(forces[0, 2]) > 1e-4
    np.testing.assert_allclose(forces, expected[0], atol=1e-5)
    np.testing.assert_allclose(stress, expected[1], atol=1e-7)


@pytest.mark.thorough
def test_each_spin_of_an_altermagnet_has_the_levels_of_the_whole_mesh():
    """A quarter turn flips its spins, and no inversion or translation does."""
    places = [[1.8, 0, 0], [0, 1.8, 0], [0, 0, 0]]
    atoms = Atoms("N2He", places, cell=[3.6, 3.6, 3.0], magmoms=[3, -3, 0], pbc=True)
    atoms.calc = calc = KohnSham(xc="LDA", orbital_cutoff=150, kpts=(4, 4, 1), charge=0.5)
    # That of `symmetry=False`, and of `magnetisation=0`.
    assert atoms.get_potential_energy(force_consistent=True) == pytest.approx(-538.766458, abs=2e-5)
    assert atoms.get_magnetic_moment() == pytest.approx(0, abs=1e-6)
    up, down = calc.solution.aux.eigenvalues[:, calc.get_bz_to_ibz_map(), :8].reshape(2, 4, 4, -1)
    np.testing.assert_allclose(up, down.swapaxes(0, 1), atol=1e-6)
    assert abs(up - down).max() > 1e-3


@pytest.mark.slow
def test_a_second_derivative_along_a_direction_that_breaks_the_symmetry():
    problem = small(bulk("Si"), 7.0, symmetry=True)
    assert problem.basis.present.shape[1] > 250  # so the eigensolver iterates
    push = np.array([[0.3, 0.1, -0.2], [0.0, 0.0, 0.0]])
    shear = np.array([[0.0, 0.02, 0.0], [0.02, 0.01, 0.0], [0.0, 0.0, -0.03]])

    def deformed(t):
        solid = problem.system
        return problem.with_system(solid.moved(solid.positions + t * push).strained(t * shear))

    def energy(t):
        return ksdft.solve(deformed(t), tol=1e-9).energy

    curvature = jax.jit(jax.jacfwd(jax.grad(energy)))(0.0)
    assert deformed(0.01).symmetry is None
    expected = (energy(0.01) - 2 * energy(0.0) + energy(-0.01)) / 0.01**2
    assert curvature == pytest.approx(float(expected), rel=2e-3)


def test_a_fixed_moment_breaks_a_symmetry_that_flips_the_spins():
    options = {"initial_magnetisation": [0.8, -0.8], "symmetry": True}
    problem = small(hydrogen(), 4.0, **options)
    fixed = [tree.replace(problem.system, magnetisation=np.array(m)) for m in (0.0, 1.0)]
    assert [problem.with_system(solid).symmetry is None for solid in fixed] == [False, True]


def test_what_the_irreducible_points_cannot_give_is_refused():
    problem = crystal("diamond")
    density = jnp.ones(problem.system.shape)

    def output(positions):
        return problem.with_system(problem.system.moved(positions))(density).sum()

    with pytest.raises(ValueError, match=r"problem.unfolded\(\)"):
        jax.eval_shape(jax.grad(output), problem.system.positions)


@pytest.mark.thorough
def test_a_traced_geometry_that_breaks_the_symmetry_fails():
    problem = crystal("diamond")

    def result(shift):
        moved = problem.system.moved(problem.system.positions + shift * jnp.eye(2, 3))
        return ksdft.solve(problem.with_system(moved), throw=False).result

    assert jax.jit(result)(0.0) == RESULTS.converged
    assert jax.jit(result)(0.05) == RESULTS.invalid_problem
