"""The learned start."""

import equinox as eqx
import jax
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule

import scfjax
from scfjax import ksdft
from scfjax.interop.ase import KohnSham
from tests.solids import small


def change_of(problem):
    start, atoms = np.asarray(problem.y0), np.asarray(ksdft.overlapping_atoms(problem))
    return start, atoms, np.linalg.norm(start - atoms) / np.linalg.norm(atoms)


@pytest.mark.thorough
def test_it_keeps_each_spin_and_the_vacuum_and_moves_with_the_atoms():
    oxygen = molecule("O2", vacuum=2.5)
    problem = small(oxygen, 15.0, kpoints=(1, 1, 1), initial_magnetisation=2.0)
    start, atoms, change = change_of(problem)
    assert change > 0.02
    np.testing.assert_allclose(start.sum((1, 2, 3)), atoms.sum((1, 2, 3)), rtol=1e-12)
    assert np.all((start / atoms > 0.2) & (start / atoms < 5))

    solid = problem.system
    moved = problem.with_system(solid.moved(solid.positions + 3 * solid.cell[0] / solid.shape[0]))
    np.testing.assert_allclose(moved.y0, np.roll(start, 3, 1), atol=1e-6)

    apart = solid.moved(np.array([[0, 0, 0], [0.5, 0.5, 0.5]]) @ solid.cell)
    assert change_of(problem.with_system(apart))[2] < change / 5


def test_a_local_potential_keeps_its_gaussians():
    problem = ksdft.Problem(ksdft.System(6 * np.eye(3), np.zeros((1, 3)), ["Al"], grid=(8, 8, 8)))
    assert change_of(problem)[2] == 0
    with pytest.raises(TypeError, match=r"ksdft\.Problem"):
        ksdft.Bonding()(problem.system)


def test_a_saved_start_serves_the_calculator(tmp_path, monkeypatch):
    mine = jax.tree.map(lambda x: x / 2, ksdft.Bonding())
    scfjax.save(tmp_path / "mine.npz", mine)
    assert eqx.tree_equal(scfjax.load(tmp_path / "mine.npz", like=ksdft.Bonding()), mine)

    def report(problem, mixer, y0, **_):
        raise LookupError(y0)

    monkeypatch.setattr(ksdft, "solve", report)
    settings = {"orbital_cutoff": 50, "grid": (9, 9, 9), "kpts": (1, 1, 1), "symmetry": False}
    calc = KohnSham(start=lambda problem: problem.system.shape, **settings)
    with pytest.raises(LookupError, match="9, 9, 9"):
        calc.get_potential_energy(Atoms("Al", cell=[3, 3, 3], pbc=True))
    KohnSham(start=mine)
    with pytest.raises(TypeError, match="`start` must be a function"):
        KohnSham(start=np.ones(3))


@pytest.mark.slow
def test_it_is_nearer_the_answer_and_the_solve_is_short():
    """On a compound that is not in the training, with another functional than there."""
    problem = small(bulk("GaP", "zincblende", a=5.45), 10.0, {"Ga": "gth-lda-q3", "P": "gth-lda"})
    sol = ksdft.solve(problem, energy_tol=5e-11)
    start, atoms, _ = change_of(problem)
    assert np.linalg.norm(start - sol.density) < 0.5 * np.linalg.norm(atoms - sol.density)
    assert sol.stats["num_evals"] <= 5
