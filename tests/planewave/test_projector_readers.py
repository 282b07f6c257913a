"""One GTH potential, written in each format, reads back as its analytic form."""

import math

import numpy as np
import pytest
from ase.build import bulk
from scipy.special import erf

from scfjax.interop.ase import KohnSham
from scfjax.planewave import (
    PseudopotentialError,
    System,
    read_gth,
    read_norm_conserving,
)
from scfjax.planewave.pseudopotentials.provenance import warn_if_made_for_another
from tests.reference import pseudo_file

R = np.arange(1000) / 100
# Silicon of Hartwigsen, Goedecker and Hutter (1998), with a core of our own.
CP2K = """# a comment
Si GTH-LDA-q4 GTH-LDA
    2    2
     0.44    1    -7.33610297
NLCC 1
     0.5 1 12.0
    2
     0.42273813    2     5.90692831    -1.26189397
                                        3.25819622
     0.48427842    1     2.72701346
Si GTH-LDA-q12
    4    8
     0.3    1    -7.0
    0
"""
STRENGTHS = np.array(
    [[5.90692831, -1.26189397, 0], [-1.26189397, 3.25819622, 0], [0, 0, 2.72701346]]
)
DEGREES = 0, 0, 1
X = np.maximum(R, 1e-9) / 0.44
LOCAL = -4 * erf(X / 2**0.5) / (0.44 * X) - 7.33610297 * np.exp(-(X**2) / 2)
CORE = 12 / (4 * math.pi) * np.exp(-((R / 0.5) ** 2) / 2)


def r_beta(degree, i, radius):
    power = degree + 2 * i + 1.5
    norm = math.sqrt(2 / math.gamma(power)) / radius**power
    return norm * R ** (degree + 2 * i + 1) * np.exp(-((R / radius) ** 2) / 2)


BETAS = np.array([r_beta(0, 0, 0.42273813), r_beta(0, 1, 0.42273813), r_beta(1, 0, 0.48427842)])


def tagged(name, values, attributes=""):
    numbers = "\n".join(f"{x:.14E}" for x in np.ravel(values))
    return f"<{name}{attributes}>\n{numbers}\n</{name}>\n"


TABLES = tagged("PP_R", R) + tagged("PP_LOCAL", 2 * LOCAL) + tagged("PP_NLCC", CORE)


def upf_2(extra=""):
    betas = (
        tagged(f"PP_BETA.{i + 1}", beta, f' angular_momentum="{degree}" size="{R.size}"')
        for i, (degree, beta) in enumerate(zip(DEGREES, BETAS, strict=True))
    )
    return (
        '<UPF version="2.0.1">\n<PP_HEADER element="Si" pseudo_type="NC" z_valence="4"\n'
        f'core_correction=".true." {extra}/>\n{TABLES}{"".join(betas)}'
        f"{tagged('PP_DIJ', 2 * STRENGTHS)}</UPF>\n"
    )


def upf_1():
    betas = (
        tagged("PP_BETA", beta[:600]).replace("\n", f"\n{i + 1} {degree} Beta L\n600\n", 1)
        for i, (degree, beta) in enumerate(zip(DEGREES, BETAS, strict=True))
    )
    pairs = "".join(
        f"{i + 1} {j + 1} {2 * STRENGTHS[i, j]}\n" for i, j in np.argwhere(np.triu(STRENGTHS))
    )
    return (
        "<PP_HEADER>\n0 Version\nSi Element\nNC Type\nT Core\nSLA PZ\n4.0 Z valence\n</PP_HEADER>\n"
        f"{TABLES}{''.join(betas)}<PP_DIJ>\n4 Number of nonzero Dij\n{pairs}</PP_DIJ>\n"
    )


def format_8(switch=1):
    def rows(*tables):
        cells = (" ".join(f"{x:.14E}" for x in row) for row in zip(R, *tables, strict=True))
        return "".join(f"{i + 1} {row}\n" for i, row in enumerate(cells))

    energies, turn = np.linalg.eigh(STRENGTHS[:2, :2])
    return (
        f"Si\n14.0 4.0 200101\n8 2 1 4 {R.size} 0\n9.99 1.0 0\n2 1 0 0 0 nproj\n{switch} 1\n"
        f"0 {energies[0]} {energies[1]}\n{rows(*(turn.T @ BETAS[:2]))}"
        f"1 {STRENGTHS[2, 2]}\n{rows(BETAS[2])}4\n{rows(LOCAL)}{rows(4 * math.pi * CORE)}"
    )


def saved(tmp_path, text, name="si.txt"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


def content(potential):
    q = np.linspace(0, 12, 25)
    kernels = [
        (forms := channel.form_factors(q**2)).T @ channel.strengths @ forms
        for channel in potential.channels
    ]
    return np.concatenate([potential(q), potential.core_charge(q), np.ravel(kernels)])


@pytest.mark.parametrize("write", [upf_1, upf_2, format_8])
def test_a_table_has_the_analytic_form_factors(write, tmp_path):
    analytic = read_norm_conserving(saved(tmp_path, CP2K, "GTH"), "Si")
    table = read_norm_conserving(saved(tmp_path, write()), "Si")
    assert [channel.angular_momentum for channel in table.channels] == [0, 1]
    np.testing.assert_allclose(content(table), content(analytic), rtol=1e-5, atol=1e-5)
    with pytest.raises(PseudopotentialError, match="nonlocal projectors"):
        System(7 * np.eye(3), [[0, 0, 0]], ["Si"], {"Si": tmp_path / "si.txt"})


HGH_3 = """Bismuth
83 5 010605 zatom,zion,pspdat
3 1 2 0 2001 0 pspcod,pspxc,lmax,lloc,mmax,r2well
0.605 6.679437 0 0 0 rloc, c1, c2, c3, c4
0.678858 1.377634 -0.513697 -0.471028 rs, h11s, h22s, h33s
0.798673 0.655578 -0.402932 0 rp, h11p, h22p, h33p
         0.305314 -0.023134 0 k11p, k22p, k33p
0.934683 0.378476 0 0 rd, h11d, h22d, h33d
         0.029217 0 0 k11d, k22d, k33d
0 0 0 0 rf, h11f, h22f, h33f
"""
HGH_10 = """Iron
26 16 070301 zatom,zion,pspdat
10 11 2 2 2001 0 pspcod,pspxc,lmax,lloc,mmax,r2well
0.36 2 6.75678916 -0.22883251 rloc nloc c1 c2
3 nnonloc
0.27826303 2 0.62950570 7.91313242 rs ns hs11 hs12
                      -10.21581002 hs22
0.25138338 2 -7.93213293 7.69707888 rp np hp11 hp12
                        -9.10730654 hp22
             0.09786820 0.08070002 kp11 kp12
                       -0.09548555 kp22
0.22285578 1 -12.38579937 rd nd hd11
             0.01 kd11
"""
GTH_2 = """C GTH-PADE
6 4 960508
2 1 1 0 2001 0.
0.34883045 -8.51377110 1.22843203 0 0
0.30455321 9.52284179 0
0.23267730 0
"""


@pytest.mark.parametrize(
    ("text", "element", "name"),
    [(HGH_3, "Bi", "gth-lda-q5"), (HGH_10, "Fe", "gth-pbe-q16"), (GTH_2, "C", "gth-lda")],
    ids=["3", "10", "2"],
)
def test_abinits_analytic_formats_give_the_potentials_of_pyscfs_table(
    text, element, name, tmp_path
):
    read, known = read_norm_conserving(saved(tmp_path, text), element), read_gth(element, name)
    assert (read.valence, read.made_for) == (known.valence, known.made_for)
    np.testing.assert_allclose(read(R), known(R), rtol=1e-5, atol=1e-5)
    for ours, theirs in zip(read.channels, known.channels, strict=True):
        assert ours.angular_momentum == theirs.angular_momentum
        assert ours.radius == pytest.approx(theirs.radius, abs=1e-6)
        np.testing.assert_allclose(ours.strengths, theirs.strengths, atol=2e-6)


@pytest.mark.parametrize(
    ("header", "name", "made_for"),
    [
        ("SLA PW PSX PSC", "si.upf", "PBEsol"),
        ("PBESOL", "si.pbe.upf", "PBEsol"),
        ("XC-000I-000I-116L-133L-000I-000I", "si.upf", "PBEsol"),
        ("PBE", "si.pbe-sol.upf", "PBEsol"),
        ("SLA LYP B88 BLYP", "si.upf", "BLYP"),
        ("SLA PZ B88 P86", "si.upf", "BP"),
        ("SLA PW RPB PBC", "si.upf", "revPBE"),
        ("SLA PZ B88 NOGC", "si.upf", "SLA PZ B88 NOGC"),
        ("SLA-PW-PBX-PBC", "si.gga.upf", "PBE"),
        ("SLA PW NOGX NOGC", "si.upf", "LDA"),
    ],
)
def test_a_upf_file_tells_its_functional(header, name, made_for, tmp_path):
    local = upf_1().split("<PP_BETA")[0].replace("SLA PZ", f"{header} Exchange-Correlation")
    potential = read_norm_conserving(saved(tmp_path, local, name))
    assert potential.made_for == made_for
    for xc in {"LDA", "PBE"} - {made_for}:
        with pytest.warns(UserWarning, match=f"made for (the )?{made_for},"):
            warn_if_made_for_another({"Si": potential}, xc)


@pytest.mark.parametrize(
    ("code", "made_for"),
    [(-116133, "PBEsol"), (-131106, "BLYP"), (14, "revPBE"), (-1012, "LDA"), (-20, "LDA")],
)
def test_so_does_abinits_code(code, made_for, tmp_path):
    text = HGH_10.replace("10 11 2", f"10 {code} 2")
    assert read_norm_conserving(saved(tmp_path, text)).made_for == made_for


def test_a_step_is_the_same_in_the_local_potential_and_in_a_projector(tmp_path):
    step = 1.0 * (R < 1.6)
    text = upf_2().replace(tagged("PP_LOCAL", 2 * LOCAL), tagged("PP_LOCAL", 2 * (LOCAL + step)))
    text = text.replace(tagged("x", BETAS[0])[3:-5], tagged("x", R * step)[3:-5])
    plain, stepped = (read_norm_conserving(saved(tmp_path, each)) for each in (upf_2(), text))
    q = np.linspace(0, 12, 25)
    projector = stepped.channels[0].form_factors(q**2)[0]
    np.testing.assert_allclose(stepped(q) - plain(q), projector, atol=1e-4)  # of up to 17


@pytest.mark.slow
def test_iron_with_such_a_step_has_the_energy_of_quantum_espresso():
    atoms, files = bulk("Fe", "bcc", 2.7), {"Fe": pseudo_file("norm-conserving/Fe.Rappe.PBE.UPF")}
    atoms.set_initial_magnetic_moments(None)
    atoms.calc = KohnSham(
        pseudopotentials=files, orbital_cutoff=680, smearing=0.3, kpts=(1, 1, 1), symmetry=True
    )
    energy = atoms.get_potential_energy(force_consistent=True)
    assert energy == pytest.approx(-540.0499, abs=3e-4)


def test_an_entry_is_chosen_by_its_name(tmp_path):
    assert read_gth("Si", "gth-lda-q12", saved(tmp_path, CP2K)).valence == 12
    assert (read_gth("Fe").valence, read_gth("Fe", "gth-lda-q8").valence) == (16, 8)
    with pytest.raises(PseudopotentialError, match="no potential for Ge"):
        read_gth("Ge", "gth-lda", tmp_path / "si.txt")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (upf_2('has_so="T"'), "spin-orbit"),
        (upf_2('is_paw="T"'), "PAW"),
        (format_8(switch=3), "spin-orbit"),
        (format_8()[:30000], "truncated"),
        (upf_1().replace("3 3 5", "3 4 5"), "beyond the 3"),
        (HGH_10[:-20], "k for l = 2 is missing"),
        (HGH_10.replace("-10.21581002 hs22", ""), "damaged"),
        (CP2K.replace("3.25819622", ""), "truncated"),
    ],
    ids=lambda value: value[:12],
)
def test_an_unusable_file_is_named_with_the_cause(text, cause, tmp_path):
    with pytest.raises(PseudopotentialError, match=cause):
        read_norm_conserving(saved(tmp_path, text), "Si")
