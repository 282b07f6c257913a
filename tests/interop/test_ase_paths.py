"""The calculators along a path of geometries."""

import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.md.velocitydistribution import thermalize_momenta
from ase.md.verlet import VelocityVerlet

from scfjax import ofdft
from scfjax.interop.ase import OFDFT, KohnSham


def counts_in_dynamics(atoms, steps):
    """The atoms are wrapped into the cell after each step."""
    thermalize_momenta(atoms, 2000, rng=np.random.default_rng(0))
    counts = []
    for _ in VelocityVerlet(atoms, 2 * units.fs).irun(steps):
        counts.append(int(atoms.calc.solution.stats["num_evals"]))
        forces = atoms.get_forces()
        atoms.wrap()
    return counts, forces


@pytest.mark.thorough
def test_orbital_free_dynamics_is_short_and_an_unrelated_structure_starts_afresh():
    atoms, settings = bulk("Al", a=4.03, cubic=True), {"grid": (18, 18, 18)}
    atoms.calc = OFDFT(**settings)
    counts, forces = counts_in_dynamics(atoms, 15)
    assert np.mean(counts[5:]) <= 3.5
    np.testing.assert_allclose(forces, OFDFT(**settings, tol=1e-9).get_forces(atoms), atol=1e-4)
    atoms.translate([1, 0.7, 0])
    assert atoms.get_potential_energy() == OFDFT(**settings).get_potential_energy(atoms)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"magnetisation": 1}, {"solver": ofdft.ConjugateGradient()}])
def test_spin_and_other_minimisers_are_extrapolated_too(settings):
    atoms = bulk("Al", a=4.03, cubic=True)
    atoms.calc = OFDFT(kinetic=ofdft.WT(), grid=(12, 12, 12), **settings)
    counts, _ = counts_in_dynamics(atoms, 10)
    assert np.mean(counts[5:]) < 0.7 * counts[1]


@pytest.mark.slow
def test_kohn_sham_dynamics_takes_two_iterations_and_no_solve_with_symmetry():
    atoms, mesh = bulk("Si", cubic=True), {"size": (2, 2, 2), "gamma": False}
    settings = {"orbital_cutoff": 150, "kpts": mesh, "xc": "LDA"}
    thermalize_momenta(atoms, 2000, rng=np.random.default_rng(0))
    atoms.calc = KohnSham(**settings, tol=1e-4)
    atoms.get_potential_energy()
    assert atoms.calc.problem.symmetry is None
    counts, forces = counts_in_dynamics(atoms, 12)
    assert np.mean(counts[4:]) <= 2
    np.testing.assert_allclose(forces, KohnSham(**settings, tol=1e-7).get_forces(atoms), atol=1e-3)
