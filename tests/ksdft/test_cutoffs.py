"""The default cutoff, against converged energies."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import GPa

from scfjax import ksdft
from scfjax.interop.ase import KohnSham, system
from scfjax.ksdft.guess.cutoffs import default_cutoff
from scfjax.planewave import HARTREE, pbe, read_gth
from scfjax.planewave.pseudopotentials.goedecker import GaussianLocal
from tests.reference import pseudo_file


def test_a_hard_core_is_seen_and_one_that_is_too_hard_is_refused():
    hard, soft = (
        default_cutoff({"Mg": read_gth("Mg", f"gth-pbe-q{n}")}, pbe) * HARTREE for n in (10, 2)
    )
    assert 10_000 < hard < 12_000  # Quantum ESPRESSO has converged at 12000 eV.
    assert soft == pytest.approx(400)  # the least
    with pytest.raises(ValueError, match=r"Be is too hard.*orbital_cutoff"):
        default_cutoff({"Be": GaussianLocal(4.0, 0.01, [0.0])}, pbe)


def test_a_problem_takes_the_orbitals_cutoff_for_a_system_that_was_given_none():
    files = {"H": pseudo_file("norm-conserving/H_HSCV_PBE-1.0.upf")}
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.75]], cell=[3, 3, 3], magmoms=[0.5, -0.5], pbc=True)
    solid = system(atoms, files, charge=0.5)
    problem, cutoff = ksdft.Problem(solid), default_cutoff(solid.pseudopotentials, pbe)
    assert cutoff * HARTREE > 1000
    kinetic = problem.basis.kinetic(problem.system.grid)
    assert kinetic.max() == pytest.approx(cutoff, rel=0.03)
    assert problem.system.num_electrons == 1.5 and problem.num_spins == 2
    assert problem.with_system(solid.scaled(1.01)).system.shape == problem.system.shape
    with pytest.raises(ValueError, match="`problem.system`"):
        ksdft.Kerker(solid)(np.zeros(problem.system.shape), None)
    assert ksdft.Problem(system(atoms, files, grid=solid.shape)).system.shape == solid.shape


@pytest.mark.slow
def test_magnesium_has_the_energy_and_the_pressure_of_quantum_espresso():
    atoms = bulk("Mg", "fcc", 4.5)
    atoms.calc = KohnSham(kpts=(3, 3, 3))
    assert atoms.get_potential_energy(force_consistent=True) == pytest.approx(-1722.06, abs=0.02)
    assert -atoms.get_stress()[0] / GPa == pytest.approx(0.2, abs=0.5)


@pytest.mark.slow
def test_cerium_fills_the_same_f_orbital_at_twice_the_cutoff():
    """Another one is self-consistent too, and 0.11 eV higher."""
    atoms = bulk("Ce", "fcc", np.sqrt(8) * 2.04)
    settings = {"kpts": [(0.25, 0.25, 0.25)], "smearing": 0.3, "energy_tol": 1e-4}
    energies = []
    for cutoff in (None, 4400):
        atoms.calc = KohnSham(orbital_cutoff=cutoff, **settings)
        energies.append(atoms.get_potential_energy(force_consistent=True))
    assert energies[1] < energies[0] < min(energies[1] + 0.03, -1054.69)


@pytest.mark.slow
def test_hydrogen_with_a_hard_local_potential():
    pair = Atoms("H2", [[0, 0, 0], [0, 0, 0.75]], cell=[5, 5, 5], pbc=True)
    files = {"H": pseudo_file("norm-conserving/H_HSCV_PBE-1.0.upf")}
    pair.calc = KohnSham(pseudopotentials=files, kpts=(1, 1, 1))
    assert pair.get_potential_energy() == pytest.approx(-31.814, abs=0.02)
    assert pair.get_forces()[1, 2] == pytest.approx(0.21, abs=0.02)
