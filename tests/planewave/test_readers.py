import dataclasses
import gzip
import re

import jax
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators import fd
from scipy.special import erf

from scfjax import ksdft, ofdft
from scfjax.interop.ase import OFDFT, system
from scfjax.planewave import (
    BOHR,
    HARTREE,
    AppelbaumHamann,
    Density,
    PseudopotentialError,
    System,
    ions,
    lda,
    read_norm_conserving,
)
from scfjax.planewave.grid import Grid
from tests.reference import atoms_of, pseudo_file


def v(r):
    return -4 * erf(0.6102**0.5 * r) / r + (3.042 - 1.372 * r**2) * np.exp(-0.6102 * r**2)


R, LOG = np.linspace(1e-9, 14, 701), 1e-4 * 1.0125 ** np.arange(950)
V, CORE = v(R), np.exp(-(R**2))
Q = np.linspace(0, 8, 41)


def block(values, columns=3):
    rows = (values[i : i + columns] for i in range(0, len(values), columns))
    return "\n".join("  ".join(f"{x:.14E}" for x in row) for row in rows)


def recpot(q_max=15.0):
    values = np.asarray(AppelbaumHamann()(np.linspace(0, q_max, 1500))) * HARTREE * BOHR**3
    return f"START COMMENT\nsilicon\nEND COMMENT\n3 5\n{q_max / BOHR:.14E}\n{block(values)}\n1000\n"


def rows(*tables):
    cells = (" ".join(f"{x:.14E}" for x in row) for row in zip(*tables, strict=True))
    return "".join(f"{i + 1} {row}\n" for i, row in enumerate(cells))


def abinit(projectors=0, core=-1, title="silicon", label=""):
    return (
        f"{title}\n14.0 4.0 20070909 zatom,zion,pspd\n8 2 0 0 {R.size} 0 pspcod\n"
        f"0 {core} 0 rchrg fchrg qchrg\n0 {projectors} 0 0 0 nproj\n0 extension_switch\n"
        f"0 {label}\n{rows(R, V, *[V] * bool(label))}{rows(R, 4 * np.pi * CORE) * (core > 0)}"
    )


def cpi(difference=0.0, core=False):
    blocks = "".join(f"{LOG.size} 1.0125\n{rows(LOG, LOG, v(LOG) + d)}" for d in (0, difference))
    tail = "".join(f"{r} {4 * np.pi * np.exp(-r * r)} 0 0\n" for r in LOG) * core
    return "4.0 2\n" + "0.0 0 0\n" * 10 + blocks + tail


def abinit_6(core=0):
    header = f"silicon\n14 4 210103\n6 7 1 1 {LOG.size} 0\n1.0 {core} 0\n5--- not read\n\n7\n"
    return header + cpi(core=True)


def abinit_5(core=0):
    return (
        f"silicon\n14 4 900101\n5 2 0 0 {LOG.size} 0\n{LOG[0]} {np.log(1.0125)} r1 al\n"
        f"0 0 0 0 1.0 l\n0 0 0 0 rms\n0.8 {core} 0 rchrg\n0 =l\n{block(v(LOG))}\n"
    )


def upf(version, kind="NC", strength=0.0):
    tables = f"<PP_MESH>\n<PP_R>\n{block(R)}\n</PP_R>\n</PP_MESH>\n"
    tables += f"<PP_LOCAL>\n{block(2 * V)}\n</PP_LOCAL>\n<PP_NONLOCAL>\n"
    if version == 1:
        return (
            f"<PP_HEADER>\n0 Version\nSi Element\n{kind} Type\nF Core\nSLA PZ\n4.0 Z valence\n"
            f"</PP_HEADER>\n{tables}<PP_BETA>\n1 0\n1\n1.0\n</PP_BETA>\n"
            f"<PP_DIJ>\n1 Number of nonzero Dij\n1 1 {strength}\n</PP_DIJ>\n</PP_NONLOCAL>\n"
        )
    return (
        f'<UPF version="2.0.1">\n<PP_INFO>R&D <x</PP_INFO>\n<PP_HEADER element="Si"\n'
        f'pseudo_type="{kind}" z_valence="4.0"/>\n{tables}<PP_BETA.1>1.0</PP_BETA.1>\n'
        f"<PP_DIJ>{strength}</PP_DIJ>\n</PP_NONLOCAL>\n</UPF>\n"
    )


FILES = {"si.recpot": recpot, "si.psp8": abinit, "1.upf": lambda: upf(1), "2.upf": lambda: upf(2)}
FILES |= {"si.cpi": cpi, "5.psp": abinit_5}
VARIANTS = {
    "si.1": abinit_6,
    "si.2": lambda: abinit(title="14 4 2007", label="lloc"),
    "recpot.upf": recpot,
    "si.xml": lambda: upf(2).replace("element=", 'comment="r > 5" element='),
}
SAVED_AS = {
    "plain": str.encode,
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "latin-1": lambda text: text.replace("silicon", "Å").encode("latin-1"),
    "fortran": lambda text: re.sub(r"(?<=\d)E", "D", text).encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
}


@pytest.mark.parametrize("name", FILES | VARIANTS)
def test_every_format_and_spelling_gives_the_analytic_potential(name, tmp_path):
    expected = AppelbaumHamann().short_range(Q)
    for encode in SAVED_AS.values():
        path = tmp_path / name.upper()
        path.write_bytes(encode((FILES | VARIANTS)[name]()))
        table = read_norm_conserving(path, "Si")
        assert table.valence == 4
        np.testing.assert_allclose(table.short_range(Q), expected, atol=2e-5)


@pytest.mark.parametrize(
    "encode", [lambda text: text.encode("utf-16"), lambda text: gzip.compress(text.encode())]
)
def test_a_file_that_is_no_plain_text_is_named(encode, tmp_path):
    (tmp_path / "si.upf").write_bytes(encode(upf(2)))
    with pytest.raises(PseudopotentialError, match="si.upf: it is compressed, binary or UTF-16"):
        read_norm_conserving(tmp_path / "si.upf")


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("share", [0.001, 0.3, 0.9])
def test_a_truncated_file_is_named(name, share, tmp_path):
    text = FILES[name]()
    (tmp_path / name).write_text(text[: int(share * len(text))])
    with pytest.raises(PseudopotentialError, match=f"{name}: .*truncated"):
        read_norm_conserving(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "make", "element", "cause"),
    [
        ("x.psp", lambda: abinit(projectors=2), "Si", "nonlocal"),
        ("x.cpi", lambda: cpi(difference=0.1), "Si", "nonlocal"),
        ("x.recpot", lambda: recpot().replace("1000\n", "0\n1.5 0.0\n1000\n"), "Si", "nonlocal"),
        ("x.recpot", lambda: recpot() + "1.5 0.0\n", "Si", "core charge is truncated"),
        ("x.lps", abinit, "Al", "it is for Si"),
        ("x.upf", lambda: upf(1, strength=0.5), "Si", "nonlocal"),
        ("x.upf", lambda: upf(2, strength=0.5), "Si", "nonlocal"),
        ("x.upf", lambda: upf(2, "USPP"), "Si", "ultrasoft"),
        ("x.upf", lambda: upf(1, "PAW"), "Si", "PAW"),
        ("x.upf", lambda: upf(2).replace('"Si"', '""'), "Si", "no element"),
        ("x.recpot", recpot, "Al", "not for Al"),
        ("si.recpot", recpot, "Ge", "it is for Si"),
        ("x.recpot", lambda: recpot() + "0\n1.5 0.0\n", "Si", "nonlocal"),
        ("x.recpot", lambda: recpot(3.0), "Si", "too short for the grid"),
        ("x.txt", lambda: "silicon", "Si", "unknown format"),
        ("x.upf", str, "Si", "empty"),
    ],
)
def test_an_unusable_file_is_named_with_the_cause(name, make, element, cause, tmp_path):
    (tmp_path / name).write_text(make())
    with pytest.raises(PseudopotentialError, match=f"{name}: .*{cause}"):
        System(7 * np.eye(3), [[0, 0, 0]], [element], {element: tmp_path / name})


def upf_with_core():
    text = upf(2).replace("element=", 'core_correction=".true." element=')
    return text.replace("</UPF>", f"<PP_NLCC>{block(CORE)}</PP_NLCC></UPF>")


def gaussian(q):
    return np.pi**1.5 * np.exp(-(q**2) / 4)


def teter(q):
    x = (np.arange(3000) + 0.5) / 1000
    shape = (np.sinc(2 * x) / (1 - 4 * x**2) / (1 - x**2)) ** 2
    return 4 * np.pi * 0.8**3 / 1000 * np.sinc(np.outer(q, 0.8 * x) / np.pi) @ (x**2 * shape)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: abinit(core=1), gaussian),
        (lambda: abinit_6(core=1), gaussian),
        (lambda: cpi(core=True), gaussian),
        (upf_with_core, gaussian),
        (lambda: recpot() + block(gaussian(np.linspace(0, 15, 1500))), gaussian),
        (lambda: abinit_5(core=1), teter),
    ],
)
def test_the_core_charge(make, expected, tmp_path):
    (tmp_path / "si").write_text(make())
    table = read_norm_conserving(tmp_path / "si")
    np.testing.assert_allclose(table.core_charge(Q), expected(Q), atol=2e-5)


def test_the_bare_coulomb_potential(tmp_path):
    text = '<UPF><PP_HEADER element="H" is_coulomb="T" z_valence="1"/><PP_LOCAL type="1/r"/></UPF>'
    (tmp_path / "h.upf").write_text(text)
    np.testing.assert_allclose(
        read_norm_conserving(tmp_path / "h.upf")(Q[1:]), -4 * np.pi / Q[1:] ** 2
    )


def sodium(name, cubic=False, **settings):
    atoms = bulk("Na", "bcc", 4.2, cubic=cubic)
    atoms.calc = OFDFT(kinetic=ofdft.TFvW(), pseudopotentials={"Na": pseudo_file(name)}, **settings)
    return atoms


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["Na_OEPP_PZ.UPF", "Na_lda.oe02.recpot", "Na_local.cpi"])
def test_a_core_correction_gives_the_energy_of_dftpy(name):
    energy = sodium(name, grid=(35,) * 3).get_potential_energy()
    assert energy == pytest.approx(-102.22337, abs=1e-4)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*made for the LDA")
@pytest.mark.parametrize("xc", ["LDA", "PBE"])
def test_a_core_correction_enters_forces_and_stress(xc):
    atoms = sodium("Na_OEPP_PZ.UPF", cubic=True, grid=(24,) * 3, xc=xc, tol=1e-8)
    atoms.positions[0] += [0.2, 0.1, 0]
    np.testing.assert_allclose(
        atoms.get_forces(), fd.calculate_numerical_forces(atoms, 1e-4), atol=1e-4
    )
    np.testing.assert_allclose(
        atoms.get_stress(), fd.calculate_numerical_stress(atoms, 1e-5), atol=1e-5
    )


@pytest.mark.slow
def test_a_core_correction_enters_kohn_sham():
    def energy(table):
        crystal = system(bulk("Na", "bcc", 4.2), {"Na": table}, grid=(21,) * 3)
        sol = ksdft.solve(ksdft.Problem(crystal, cutoff=3.0, kpoints=(2, 2, 2)))
        return sol.energy, Density(crystal.grid, sol.value), ions(crystal).core

    table = read_norm_conserving(pseudo_file("Na_OEPP_PZ.UPF"))
    with_core, density, core = energy(table)
    without, bare, _ = energy(dataclasses.replace(table, core=None))
    # Each ground state is a trial state for the other energy.
    assert lda(density.with_core(core)) - lda(density) < with_core - without
    assert with_core - without < lda(bare.with_core(core)) - lda(bare) < -0.1


@pytest.mark.thorough
def test_a_grid_may_reach_past_a_table_that_has_died_away(monkeypatch):
    files = {name: pseudo_file(f"{name.lower()}.lda.recpot") for name in ("Al", "Ga", "As")}
    atoms = bulk("GaAs", "zincblende", 5.65)
    atoms.calc = OFDFT(kinetic=ofdft.WT(), pseudopotentials=files, grid=(16,) * 3)
    assert atoms.get_potential_energy() == pytest.approx(-235.838477, abs=1.1e-3)  # PROFESS

    # All of that difference is the sign that PROFESS gives the highest frequency of an even axis.
    def positive(grid, axis):
        index, top = grid.frequencies(axis)
        return np.where(top, abs(index), index)

    with monkeypatch.context() as patch:
        patch.setattr(Grid, "_signed_frequencies", positive)
        jax.clear_caches()
        atoms.calc.reset()
        assert atoms.get_potential_energy() == pytest.approx(-235.838477, abs=2e-5)
    jax.clear_caches()

    skewed = bulk("Al", "fcc", 4.03)
    skewed.cell[1] += skewed.cell[0]
    skewed.calc = OFDFT(pseudopotentials=files)
    assert skewed.get_potential_energy() == pytest.approx(-57.93229, abs=1e-4)


def test_published_files():
    with pytest.raises(PseudopotentialError, match="ultrasoft"):
        read_norm_conserving(pseudo_file("au_lda_v1.uspp.F.UPF"))
    valences = {"Mg_OEPP_PZ.UPF": 2, "Al_lda.oe01.recpot": 3, "al.gga.psp": 3, "as.lda.recpot": 5}
    for name, valence in (valences | {"li.lda.recpot": 1, "ga.lda.recpot": 3}).items():
        assert read_norm_conserving(pseudo_file(name), name[:2].capitalize()).valence == valence


@pytest.mark.thorough
def test_one_potential_in_three_formats_gives_one_energy():
    files = [pseudo_file(f"al.lda.{ending}") for ending in ("recpot", "lps", "upf")]
    energies = [
        atoms_of("al4/WT", pseudopotentials={"Al": f}).get_potential_energy() for f in files
    ]
    assert np.ptp(energies) / 4 < 1e-3
