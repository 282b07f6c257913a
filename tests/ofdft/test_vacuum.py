import re

import jax
import numpy as np
import pytest
from ase.build import bulk, fcc100
from ase.cluster import Octahedron

import scfjax
from scfjax import ofdft
from scfjax.interop.ase import OFDFT, system
from scfjax.ofdft.vacuum import lacks_reference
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


def split(layers, gap):
    atoms = fcc100("Al", (1, 1, layers), a=4.03, periodic=True)
    atoms.cell[2, 2] += gap
    return atoms


def hollowed(repeat, count):
    atoms = bulk("Al", a=4.03, cubic=True).repeat(repeat)
    del atoms[np.argsort(atoms.get_distances(0, range(len(atoms)), mic=True))[:count]]
    return atoms


def expanded(atoms):
    atoms.set_cell(1.2 * atoms.cell, scale_atoms=True)
    return atoms


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("atoms", "refused"),
    [
        (split(1, 3), True),
        (split(4, 1.5), True),
        (split(4, 0.5), False),  # the mean is 2% off for this gap's energy,
        (split(16, 2), False),  # and 0.3% for this one's
        (hollowed(2, 6), True),
        (hollowed(2, 2), False),
        (hollowed((1, 1, 2), 1), False),
        (expanded(structure("al32-liquid")), False),
        (expanded(bulk("Si", cubic=True)), False),
    ],
)
def test_narrow_gaps_and_voids_count_by_their_share(atoms, refused):
    problem = jax.jit(lambda s: lacks_reference(ofdft.problem(s, ofdft.WT()))[0])
    assert problem(system(atoms, cutoff=310)) == refused


@pytest.mark.thorough
def test_a_narrow_gap_gets_its_energy_from_the_advice():
    whole, parted = split(4, 0), split(4, 3)
    whole.calc, parted.calc = OFDFT(grid=(12, 12, 48)), OFDFT(grid=(12, 12, 48))
    with pytest.raises(scfjax.ConvergenceError, match="reference_density") as caught:
        parted.get_potential_energy()
    suggested = float(re.search(r"suggests (\d\.\d+)", str(caught.value))[1])
    parted.calc.set(kinetic=ofdft.WGC99(reference_density=suggested, vacuum_damping=True))
    excess = parted.get_potential_energy() - whole.get_potential_energy()
    assert excess / 4.03**2 * 16021.8 == pytest.approx(
        855, abs=10
    )  # mJ/m², with the bulk's density


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*(far too coarse|made for PBE)")
def test_a_thin_density_between_large_atoms_is_no_vacuum():
    atoms, files = bulk("Cs", "bcc", 6.05), {"Cs": pseudo_file("cs_lps.pbe.recpot")}
    atoms.calc = OFDFT(kinetic=ofdft.WT(), xc="LDA", pseudopotentials=files, grid=(17,) * 3)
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
