import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.dft.bandgap import bandgap
from ase.dft.dos import DOS
from ase.units import Hartree

import scfjax
from scfjax import mixers
from scfjax.core.algebra import tree
from scfjax.interop.ase import KohnSham
from scfjax.ksdft.bands import eigensolver
from scfjax.ksdft.basis.kpoints import KMesh
from scfjax.ksdft.guess import superposition
from scfjax.ksdft.preconditioners.defaults import mixer_for
from scfjax.planewave import PseudopotentialError
from tests.reference import pseudo_file

SETTINGS = {"orbital_cutoff": 200, "kpts": (2, 2, 2), "xc": "LDA", "smearing": 0.05}


def silicon(**changes):
    atoms = bulk("Si")
    atoms.rattle(0.01, seed=1)
    atoms.calc = KohnSham(**SETTINGS | changes)
    return atoms


@pytest.mark.thorough
def test_forces_are_the_slope_of_the_energy_and_a_move_starts_warm():
    atoms = silicon()
    force, cold = atoms.get_forces()[0, 0], atoms.calc.get_number_of_iterations()
    energies = []
    for step in (1e-3, -2e-3):
        atoms.positions[0, 0] += step
        energies.append(atoms.get_potential_energy(force_consistent=True))
        assert atoms.calc.get_number_of_iterations() <= cold - 2
    assert force == pytest.approx((energies[1] - energies[0]) / 2e-3, abs=5e-4)
    assert abs(force) > 0.02


@pytest.mark.thorough
def test_a_strained_cell_has_the_energy_of_a_fresh_calculator():
    atoms = silicon()
    atoms.get_potential_energy()
    atoms.set_cell(atoms.cell * 0.99, scale_atoms=True)
    fresh = atoms.copy()
    fresh.calc = KohnSham(**SETTINGS, grid=atoms.calc.problem.system.shape)
    warm, cold = (each.get_potential_energy(force_consistent=True) for each in (atoms, fresh))
    assert warm == pytest.approx(cold, abs=1e-7)


@pytest.mark.thorough
def test_ases_own_tools_read_the_bands_and_the_settings(tmp_path, monkeypatch):
    atoms = silicon(mixer=mixers.Auto())
    atoms.get_potential_energy()
    calc = atoms.calc
    points = range(len(calc.get_ibz_k_points()))
    assert sum(calc.get_occupation_numbers(k).sum() for k in points) == pytest.approx(8)
    levels = np.array([calc.get_eigenvalues(k) for k in points])
    assert calc.problem.basis.present.shape[1] > eigensolver._DENSE_UP_TO
    monkeypatch.setattr(eigensolver, "_DENSE_UP_TO", 1000)
    dense = tree.replace(calc.problem, num_bands=14).evaluate(calc.solution.value)[1].eigenvalues
    np.testing.assert_allclose(levels, dense[0, :, :10] * Hartree, atol=1e-5)
    assert levels[:, 3].max() < calc.get_fermi_level() < levels[:, 4].min()
    assert bandgap(calc)[0] == pytest.approx(levels[:, 4].min() - levels[:, 3].max())
    dos = DOS(calc, width=0, window=(-16, 0), npts=2001)
    assert np.trapezoid(dos.get_dos(), dos.get_energies()) == pytest.approx(8, abs=0.1)
    assert np.bincount(calc.get_bz_to_ibz_map()) / 8 == pytest.approx(calc.get_k_point_weights())
    assert calc.get_pseudo_density().mean() * atoms.get_volume() == pytest.approx(8, abs=1e-6)
    assert atoms.get_magnetic_moment() == 0 and not atoms.get_magnetic_moments().any()
    ase.io.write(tmp_path / "si.traj", atoms)
    again = KohnSham(**ase.io.read(tmp_path / "si.traj").calc.parameters)
    assert again.parameters == calc.parameters and isinstance(again.settings["mixer"], mixers.Auto)


@pytest.mark.parametrize(("precondition", "kind"), [(True, "Polarisable"), (False, "_Diagonal")])
@pytest.mark.parametrize("mixer", [None, mixers.Auto()])
def test_only_precondition_decides_whether_auto_has_one(mixer, precondition, kind, monkeypatch):
    def report(problem, mixer, *_, **__):
        raise LookupError(type(mixer_for(problem, mixer).preconditioner).__name__)

    monkeypatch.setattr(scfjax.ksdft, "solve", report)
    with pytest.raises(LookupError, match=kind):
        silicon(mixer=mixer, precondition=precondition).get_potential_energy()


@pytest.mark.thorough
def test_a_failed_solve_gives_no_result():
    atoms = silicon(tol=1e-30, energy_tol=1e-300)
    with pytest.raises(scfjax.ConvergenceError):
        atoms.get_forces()
    assert not atoms.calc.solution.converged and not atoms.calc.results
    with pytest.raises(RuntimeError, match="no converged"):
        atoms.calc.get_fermi_level()


@pytest.mark.slow
def test_a_hydrogen_atom_with_no_settings(capsys):
    atom = Atoms("H", cell=[5.5, 5.5, 5.5], magmoms=[0.5], pbc=True)
    atom.calc = KohnSham(progress=True)
    assert atom.get_potential_energy() / Hartree == pytest.approx(-0.5, abs=5e-3)
    assert atom.get_magnetic_moments() == pytest.approx([1], abs=1e-3)
    assert len(capsys.readouterr().err.splitlines()) >= atom.calc.get_number_of_iterations()


@pytest.mark.thorough
def test_symmetry_does_not_hold_an_oxygen_atom_spherical():
    atom = Atoms("O", cell=[6, 6, 6], magmoms=[2], pbc=True)
    atom.calc = KohnSham(orbital_cutoff=400)
    # What a solve with no symmetry creeps towards.
    assert atom.get_potential_energy(force_consistent=True) == pytest.approx(-404.419, abs=1e-3)
    assert atom.calc.get_occupation_numbers(spin=1)[:4] == pytest.approx([1, 1, 0, 0], abs=0.01)
    atom.calc.set(symmetry=True)
    free_energy = atom.get_potential_energy(force_consistent=True)
    assert free_energy == pytest.approx(-404.215, abs=1e-3)
    entropy = np.log(3) + 2 * np.log(3 / 2)  # of one electron in three orbitals
    assert atom.get_potential_energy() - free_energy == pytest.approx(0.1 * entropy / 2, abs=1e-4)


@pytest.mark.slow
def test_nor_does_it_on_a_mesh():
    atom = Atoms("O", cell=[6, 6, 6], magmoms=[2], pbc=True)
    atom.calc = KohnSham(orbital_cutoff=400, kpts=(2, 2, 2))
    lowest = atom.get_potential_energy(force_consistent=True)
    points = range(len(atom.calc.get_ibz_k_points()))
    filled = sum(atom.calc.get_occupation_numbers(k, spin=1)[:4] for k in points)
    assert filled == pytest.approx([1, 1, 0, 0], abs=0.01)
    atom.calc.set(symmetry=True)
    gain = atom.get_potential_energy(force_consistent=True) - lowest
    assert gain == pytest.approx(404.419 - 404.215, abs=0.01)  # as at Γ


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"xc": "HSE06"}, "hybrid"),
        ({"xc": "B3LYP"}, "hybrid"),
        ({"setups": "paw"}, "PAW"),
        ({"soc": True}, "Spin-orbit"),
        ({"kpts": (2, 2)}, "`kpts` must be three"),
        ({"smearing": 0}, "smearing"),
        ({"smearing": {"width": 0.1}}, "`smearing` must be a number"),
        ({"num_bands": 5}, "the electrons fill 4"),
        ({"pseudopotentials": "gth-nonesuch"}, "Choose from GTH"),
        ({"grid": (8, 8, 8)}, "cannot hold"),
        ({"cutoff": 400}, "no setting"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(settings, cause):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=cause):
        silicon(**settings).get_potential_energy()


def test_spin_orbit_is_refused_in_moments_and_in_files():
    atoms = silicon()
    atoms.set_initial_magnetic_moments([[0, 0, 1], [1, 0, 0]])
    with pytest.raises(NotImplementedError, match="Noncollinear"):
        atoms.get_potential_energy()
    files = {"Si": pseudo_file("norm-conserving/Si_ONCV_PBE_fr.upf")}
    with pytest.raises(PseudopotentialError, match="spin-orbit"):
        silicon(pseudopotentials=files).get_potential_energy()


@pytest.mark.parametrize(
    "changes", [{"kpts": (100, 100, 100)}, {"kpts": {"density": 1e9}}, {"orbital_cutoff": 1e6}]
)
def test_too_large_a_problem_is_refused_before_anything_is_computed(changes, monkeypatch):
    monkeypatch.setattr(superposition, "atomic_form_factors", None)
    monkeypatch.setattr(KMesh, "points", None)
    with pytest.raises(scfjax.MemoryLimitError):
        silicon(**changes, memory_limit=16e9).get_potential_energy()
