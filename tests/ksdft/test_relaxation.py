import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

import scfjax
from scfjax import ksdft
from tests.solids import small

SILICON = bulk("Si")
SILICON.rattle(0.1, seed=1)


def bond(solution):
    """Its three components."""
    return solution.value[1] - solution.value[0]


@pytest.mark.thorough
def test_a_rattled_crystal_is_restored_in_few_iterations():
    problem = small(SILICON, 4.0)
    found = ksdft.relax(problem, fixed=[0])
    np.testing.assert_allclose(bond(found), np.sum(found.cell, 0) / 4, atol=3e-3)
    np.testing.assert_array_equal(found.value[0], problem.system.positions[0])
    assert found.stats["num_evals"] <= 12


@pytest.mark.slow
@pytest.mark.parametrize("mixer", [None, ksdft.MSR1a()], ids=["nested", "MSR1a"])
def test_the_forces_and_the_stress_are_those_of_a_tight_solve(mixer):
    problem = small(SILICON, 4.0, {"Si": "gth-pbe"}, kpoints=(3, 3, 3))
    found = ksdft.relax(problem, mixer, cell=True, pressure=2e-4)
    tight = ksdft.solve(found.problem, tol=1e-9)
    forces, stress = ksdft.forces_and_stress(found.problem, tight)
    assert float(found.energy) == pytest.approx(float(tight.energy), abs=1e-8)
    np.testing.assert_allclose(found.forces, forces, atol=2e-5)
    np.testing.assert_allclose(found.stress, stress, atol=5e-7)
    np.testing.assert_allclose(stress, -2e-4 * np.eye(3), atol=2e-6)


@pytest.mark.slow
def test_symmetry_is_kept_unless_the_constraints_break_it():
    atoms = bulk("Si")
    atoms.positions[1] += 0.1  # along the bond
    problem = small(atoms, 4.0, kpoints=(3, 3, 3), symmetry=True)
    kept = ksdft.relax(problem, cell=True)
    broken = ksdft.relax(problem, fixed=np.array([[1, 1, 1], [1, 0, 0]], bool))
    assert kept.problem.symmetry is not None and broken.problem.symmetry is None
    np.testing.assert_allclose(bond(kept), np.sum(kept.cell, 0) / 4, atol=5e-3)
    assert broken.value[1, 0] == problem.system.positions[1, 0] and abs(broken.forces[1, 0]) > 1e-3


@pytest.mark.slow
def test_a_hot_magnet_gets_more_bands_and_resumes(tmp_path):
    atoms = bulk("Al", orthorhombic=True)
    atoms.rattle(0.1, seed=1)
    problem = small(atoms, 4.0, temperature=0.05, initial_magnetisation=1.0)
    found = ksdft.relax(problem)
    assert found.problem.num_bands > problem.num_bands
    assert float(found.energy) == pytest.approx(float(ksdft.solve(found.problem).energy), abs=1e-7)
    cut = ksdft.relax(problem, max_steps=int(found.stats["num_steps"]) - 1, throw=False)
    scfjax.save(tmp_path / "cut.npz", cut)
    rest = ksdft.relax(problem, resume=scfjax.load(tmp_path / "cut.npz"))
    assert rest.stats["num_steps"] == 1
    with pytest.raises(scfjax.CheckpointError, match="another problem"):
        hotter = small(atoms, 4.0, temperature=0.051, initial_magnetisation=1.0)
        ksdft.relax(hotter, resume=scfjax.load(tmp_path / "cut.npz"))
    np.testing.assert_allclose(rest.value, found.value, atol=1e-7)


@pytest.mark.slow
def test_a_moment_that_grows_moves_with_its_atom():
    positions = [[2, 2, 2], [3.1, 2.1, 2], [2.4, 3.1, 2.2]]
    atoms = Atoms("H3", positions, cell=[5, 5, 4.5], pbc=True)
    for moment in (0.05, 1.0):
        problem = small(atoms, 4.6, kpoints=(1, 1, 1), initial_magnetisation=[moment] * 3)
        found = ksdft.relax(problem, fixed=[0])
        forces, _ = ksdft.forces_and_stress(found.problem, ksdft.solve(found.problem, tol=1e-8))
        np.testing.assert_allclose(found.forces, forces, atol=2e-5)
        assert found.stats["num_evals"] < 150


@pytest.mark.slow
def test_a_stack_relaxes_each_member_as_alone():
    metal = bulk("Al", orthorhombic=True).repeat((1, 1, 2))[:3]
    members = scfjax.planewave.common_grid([small(x, 4.0) for x in (SILICON, metal)])
    found = eqx.filter_vmap(lambda x: ksdft.relax(x, tol=1e-5).energy)(scfjax.stack(members))
    alone = [ksdft.relax(member, tol=1e-5).energy for member in members]
    np.testing.assert_allclose(found, alone, atol=1e-7)


@pytest.mark.slow
def test_the_internal_strain_against_differences():
    """A shear moves the two sublattices of diamond against each other, and softens C44."""
    problem = small(bulk("Si"), 4.0)

    def outputs(shear):
        solid = problem.system.strained(shear * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]))
        sol = ksdft.relax(problem.with_system(solid), tol=1e-7)
        return jnp.array([sol.energy, bond(sol)[2], sol.stress[0, 1]])

    value = jax.jit(outputs)
    expected = (value(0.011) - value(0.009)) / 0.002
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(0.01), expected, rtol=2e-3)
