"""The grid follows the pseudopotentials, and what a solve would ignore is named."""

import dataclasses

import numpy as np
import pytest
from ase.build import bulk

from scfjax import ksdft, ofdft
from scfjax.interop.ase import OFDFT, KohnSham, system
from scfjax.planewave import (
    AppelbaumHamann,
    PseudopotentialError,
    Tabulated,
    lda,
    pbe,
    read_norm_conserving,
)
from tests.reference import pseudo_file

SOFT = {
    "Al": ["al.lda.recpot", "al.gga.psp", "al.lda.upf", "Al_lda.oe01.recpot"],
    "Li": ["li.lda.recpot"],
    "Na": ["Na_OEPP_PZ.UPF", "Na_local.cpi"],
    "Mg": ["mg.lda.lps", "Mg_OEPP_PZ.UPF"],
    "Ga": ["ga.lda.recpot"],
    "As": ["as.lda.recpot"],
    "Si": ["si.lda.recpot"],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("element", SOFT)
def test_soft_potentials_keep_600_ev(element):
    atoms = bulk(element, "fcc", 4.2)
    for name in SOFT[element]:
        assert system(atoms, {element: pseudo_file(name)}).shape == (12, 12, 12)


@pytest.mark.thorough
def test_a_hard_potential_gets_the_grid_that_it_needs():
    atoms, files = bulk("Ag", "fcc", 4.09), {"Ag": pseudo_file("ag_lps.pbe.upf")}
    atoms.positions[0] = [0.06, 0, 0]
    atoms.calc = OFDFT(kinetic=ofdft.TFvW(1, 0.2), xc="LDA", pseudopotentials=files)
    with pytest.warns(UserWarning, match="Ag was made for PBE, but is used with LDA"):
        assert atoms.get_potential_energy() == pytest.approx(-4054.392, abs=1e-3)
    assert np.abs(atoms.get_forces()).max() < 5e-3
    with pytest.warns(UserWarning, match=r"far too coarse .* Ag.* needs a cutoff of 7\d\d\d eV"):
        system(atoms, files, cutoff=600)


@pytest.mark.thorough
def test_a_hard_analytic_potential_does_too():
    def energy(**options):
        hard = {"Si": AppelbaumHamann(exponent=6.0, v1=10.0, v2=0.0)}
        crystal = system(bulk("Si", "sc", 2.4), hard, **options)
        return ofdft.minimise(crystal, ofdft.TFvW()).energy

    with pytest.warns(UserWarning, match="far too coarse"):
        coarse = energy(cutoff=600)
    assert abs(energy() - (fine := energy(cutoff=12000))) < 4e-5 < abs(coarse - fine) / 10


@pytest.mark.parametrize(
    ("name", "made_for"),
    [
        ("al.gga.psp", "PBE"),
        ("al.gga.recpot", "GGA"),
        ("al.lda.upf", "LDA"),  # its header says PBE
        ("Na_OEPP_PZ.UPF", "LDA"),
        ("Na_local.cpi", None),
    ],
)
def test_a_file_tells_its_functional(name, made_for):
    assert read_norm_conserving(pseudo_file(name)).made_for == made_for


@pytest.mark.parametrize("name", ["al.gga.psp", "ag_lps.pbe.upf"])
def test_so_does_its_header(name, tmp_path):
    (tmp_path / "potential.1").write_bytes(pseudo_file(name).read_bytes())
    assert read_norm_conserving(tmp_path / "potential.1").made_for == "PBE"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "xc"), [("al.gga.recpot", pbe), ("al.lda.recpot", lda)])
def test_the_functional_is_that_of_the_file_unless_another_is_chosen(name, xc):
    files, other = {"Al": pseudo_file(name)}, "LDA" if xc is pbe else "PBE"
    crystal = system(bulk("Al"), files, grid=(12,) * 3)
    assert ksdft.Problem(crystal).xc is xc
    assert ofdft.problem(crystal, ofdft.TF()).terms["xc"].name == xc.__name__.upper()
    calc = KohnSham(pseudopotentials=files, orbital_cutoff=150, kpts=(1, 1, 1))
    calc.atoms = bulk("Al")
    assert calc._next_problem().xc is xc
    with pytest.warns(UserWarning, match=f"is used with {other}"):
        ksdft.Problem(crystal, xc=other)


def test_files_with_no_built_in_functional_in_common_need_one_chosen():
    files = {"Al": pseudo_file("al.gga.psp"), "Si": pseudo_file("si.lda.recpot")}
    alloy = bulk("AlSi", "zincblende", a=5.7)
    for calc in (OFDFT(pseudopotentials=files), KohnSham(pseudopotentials=files)):
        with pytest.raises(ValueError, match="Al for PBE, Si for LDA.*`xc`"):
            calc.get_potential_energy(alloy)
    with pytest.raises(ValueError, match="Si for BLYP"):
        ksdft.Problem(system(bulk("Si"), {"Si": "gth-blyp"}, cutoff=600))


def test_a_potential_that_no_default_resolves_needs_a_cutoff():
    bare = {"Al": Tabulated(13, 1e3, np.zeros(8))}
    with pytest.raises(ValueError, match="Al is too hard .* give a cutoff"):
        system(bulk("Al"), bare)
    with pytest.warns(UserWarning, match="far too coarse"):
        assert system(bulk("Al"), bare, cutoff=600).shape == (12, 12, 12)


@pytest.mark.filterwarnings("ignore:.*far too coarse")
def test_a_short_table_is_judged_by_the_energy():
    """This potential has not died away at all, so only the count of the waves past it decides."""
    bare, box = {"H": Tabulated(1, 1.0, np.zeros(11))}, bulk("H", "sc", 3.5)
    assert system(box, bare, grid=(13,) * 3).shape == (13,) * 3  # reaches 10.7/bohr
    with pytest.raises(PseudopotentialError, match="too short"):
        system(box, bare, grid=(40,) * 3)

    # At 20/bohr silver's is down to 1% of the Coulomb potential, but to end there costs 21 meV.
    silver = read_norm_conserving(pseudo_file("ag_lps.pbe.upf"))
    short = dataclasses.replace(silver, values=silver.values[: int(20 / silver.spacing)])
    with pytest.raises(PseudopotentialError, match="too short.*meV an atom"):
        system(bulk("Ag"), {"Ag": short}, grid=(40,) * 3)


def test_a_cutoff_in_hartree_where_ev_are_meant_warns():
    with pytest.warns(UserWarning, match="needs a cutoff of 600 eV"):
        system(bulk("Al"), cutoff=22)
