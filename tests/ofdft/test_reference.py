"""Ground states against PROFESS 3.0."""

import numpy as np
import pytest
from ase.units import GPa

from tests.published import hold
from tests.reference import CASES, atoms_of

SLOW = ("al1848", "al48", "al256-rattled/WT", "al4/HC", "al4-wire", "al4/TFvW")
PUBLISHED = {
    "al256-rattled/WGC99": "256 rattled Al atoms",
    "al1848-rattled/WGC99": "1848 rattled Al atoms",
    "al4-wire/WGC99-vac": "Wire of 4 atoms",
    **{f"al{n}-slab/WGC99-vac": f"Slab of {n} atoms" for n in (4, 16, 48)},
}


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * n.startswith(SLOW)) for n in CASES]
)
def test_energy(name):
    case, atoms = CASES[name], atoms_of(name)
    tolerance = case["tolerance_meV_per_atom"] * 1e-3 * len(atoms)
    assert atoms.get_potential_energy() == pytest.approx(case["energy_eV"], abs=tolerance)
    terms = atoms.calc.get_energy_terms()
    assert sum(terms.values()) == pytest.approx(atoms.get_potential_energy(), abs=1e-8)
    for term, expected in case["terms_eV"].items():
        assert terms[term] == pytest.approx(expected, rel=1e-5, abs=25 * tolerance)

    if name in PUBLISHED:
        for count, heading in {"num_evals": "Evaluations", "num_ffts": "FFTs"}.items():
            hold(atoms.calc.solution.stats[count], "ofdft_counts/cells", PUBLISHED[name], heading)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (not name.startswith("gnh")))
        for name, case in CASES.items()
        if "stress_GPa" in case
    ],
)
def test_forces_and_stress(name):
    case, atoms = CASES[name], atoms_of(name)
    np.testing.assert_allclose(atoms.get_forces(), case["forces_eV_per_A"], atol=2e-3)
    np.testing.assert_allclose(atoms.get_stress(voigt=False) / GPa, case["stress_GPa"], atol=0.02)
