import re

import numpy as np
import pytest
from ase.build import bulk
from ase.cluster import Octahedron

import scfjax
from scfjax import ofdft
from scfjax.interop.ase import OFDFT
from tests.reference import atoms_of, pseudo_file, structure


def stats(name):
    atoms = atoms_of(f"{name}/WGC99-vac")
    atoms.get_potential_energy()
    return atoms.calc.solution.stats


@pytest.mark.slow
def test_the_cost_does_not_grow_with_the_slab():
    found = {name: stats(name) for name in ("al16-slab", "al48-slab")}
    for count in ("num_evals", "num_ffts"):
        assert found["al48-slab"][count] <= 1.3 * found["al16-slab"][count]


def cluster():
    atoms = Octahedron("Al", 2, latticeconstant=4.0)
    atoms.center(vacuum=4)
    return atoms


@pytest.mark.thorough
@pytest.mark.parametrize(
    "atoms", [structure("al4-slab"), pytest.param(cluster(), marks=pytest.mark.slow)]
)
def test_default_arguments_name_the_reference_density_to_set(atoms):
    atoms.calc = OFDFT()
    with pytest.raises(scfjax.ConvergenceError, match="reference_density") as caught:
        atoms.get_potential_energy()
    assert np.isnan(atoms.calc.solution.energy)
    suggested = float(re.search(r"suggests (\d\.\d+)", str(caught.value))[1])
    assert 0.7 < suggested / 0.0272 < 1.2
    atoms.calc.set(kinetic=ofdft.WGC99(reference_density=suggested, vacuum_damping=True))
    assert -58.4 < atoms.get_potential_energy() / len(atoms) < -56  # the bulk has -58.33 eV


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*(far too coarse|made for the GGA)")
def test_a_thin_density_between_large_atoms_is_no_vacuum():
    atoms, files = bulk("Cs", "bcc", 6.05), {"Cs": pseudo_file("cs_lps.pbe.recpot")}
    atoms.calc = OFDFT(kinetic=ofdft.WT(), pseudopotentials=files, grid=(17,) * 3)
    assert atoms.get_potential_energy() == pytest.approx(-582.13722, abs=1e-4)  # DFTpy


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("atoms", "advice", "per_atom"),
    [(bulk("Si"), "RevHC", -115), (structure("al32-liquid"), "StabilisedWT", -58)],
    ids=["silicon", "liquid"],
)
def test_a_collapse_is_no_vacuum_and_its_advice_works(atoms, advice, per_atom):
    files = {"Al": pseudo_file("al.lda.recpot")} if len(atoms) > 2 else None
    atoms.calc = OFDFT(pseudopotentials=files)
    with pytest.raises(scfjax.ConvergenceError, match=f"collapsed.*{advice}"):
        atoms.get_potential_energy()
    atoms.calc.set(kinetic=getattr(ofdft, advice)())
    assert atoms.get_potential_energy() / len(atoms) == pytest.approx(per_atom, abs=1)
