"""The default cutoff, against converged energies."""

import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import GPa

from scfjax.interop.ase import KohnSham
from scfjax.ksdft.cutoffs import default_cutoff
from scfjax.planewave import HARTREE, pbe, read_gth
from scfjax.planewave.goedecker import GaussianLocal
from tests.reference import pseudo_file


def test_a_hard_core_is_seen_and_one_that_is_too_hard_is_refused():
    hard, soft = (
        default_cutoff({"Mg": read_gth("Mg", f"gth-pbe-q{n}")}, pbe) * HARTREE for n in (10, 2)
    )
    assert 10_000 < hard < 12_000  # Quantum ESPRESSO has converged at 12000 eV.
    assert soft == pytest.approx(400)  # the least
    with pytest.raises(ValueError, match=r"Be is too hard.*orbital_cutoff"):
        default_cutoff({"Be": GaussianLocal(4.0, 0.01, [0.0])}, pbe)


@pytest.mark.slow
def test_magnesium_has_the_energy_and_the_pressure_of_quantum_espresso():
    atoms = bulk("Mg", "fcc", 4.5)
    atoms.calc = KohnSham(kpts=(3, 3, 3))
    assert atoms.get_potential_energy(force_consistent=True) == pytest.approx(-1722.06, abs=0.02)
    assert -atoms.get_stress()[0] / GPa == pytest.approx(0.2, abs=0.5)


@pytest.mark.slow
def test_hydrogen_with_a_hard_local_potential():
    pair = Atoms("H2", [[0, 0, 0], [0, 0, 0.75]], cell=[5, 5, 5], pbc=True)
    pair.calc = KohnSham(pseudopotentials={"H": pseudo_file("norm-conserving/H_HSCV_PBE-1.0.upf")})
    assert pair.get_potential_energy() == pytest.approx(-31.814, abs=0.03)
    assert pair.get_forces()[1, 2] == pytest.approx(0.21, abs=0.02)
