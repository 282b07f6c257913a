"""The calculator with no settings of the solver, against Quantum ESPRESSO."""

import numpy as np
import pytest
from ase.units import GPa

from scfjax import mixers
from tests.published import hold
from tests.solids import CASES, atoms_of

SPEEDS = {"Si-rattled": (), "Fe": pytest.mark.thorough}
TERMS = {  # as pw.x prints them, in Rydberg
    "Si-rattled": {
        "one-electron": 4.97095981,
        "hartree": 1.13820052,
        "xc": -6.20306843,
        "ion_ion": -16.76755457,
        "entropy": -0.00035429,
    }
}


def assert_agrees(atoms, case):
    energy = atoms.get_potential_energy(force_consistent=True)
    assert energy == pytest.approx(case["free_energy_eV"], abs=1e-3 * len(atoms))
    np.testing.assert_allclose(atoms.get_forces(), case["forces_eV_per_A"], atol=5e-3)
    np.testing.assert_allclose(atoms.get_stress(voigt=False) / GPa, case["stress_GPa"], atol=0.3)
    assert atoms.get_magnetic_moment() == pytest.approx(case["magnetic_moment"], abs=0.02)
    assert len(atoms.calc.get_ibz_k_points()) == case["irreducible_kpoints"]


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=SPEEDS.get(x, pytest.mark.slow)) for x in CASES if x != "Fe-atom"],
)
def test_energy_forces_stress_and_moment(name):
    assert_agrees(atoms := atoms_of(name), CASES[name])
    hold(atoms.calc.get_number_of_iterations(), "ksdft_espresso/cases", name, "Iterations")
    if name in TERMS:
        terms = {term: 2 * float(x) for term, x in atoms.calc.solution.terms.items()}
        terms["one-electron"] = sum(map(terms.pop, ("kinetic", "local", "nonlocal", "external")))
        assert terms == pytest.approx(TERMS[name], abs=1e-5)


@pytest.mark.slow
def test_the_reference_iron_atom_is_a_saddle_point_and_the_default_goes_lower():
    case = CASES["Fe-atom"]
    assert_agrees(atoms_of("Fe-atom", mixer=mixers.Auto(attracting=False)), case)
    atom = atoms_of("Fe-atom")
    energy = atom.get_potential_energy(force_consistent=True)
    assert energy == pytest.approx(case["free_energy_eV"] - 0.170, abs=1e-3)
    hold(atom.calc.get_number_of_iterations(), "ksdft_espresso/cases", "Fe-atom", "Iterations")
