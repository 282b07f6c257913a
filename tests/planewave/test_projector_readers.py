"""One GTH potential, written in each format, reads back as its analytic form."""

import math

import numpy as np
import pytest
from scipy.special import erf

from scfjax.planewave import (
    PseudopotentialError,
    read_gth,
    read_norm_conserving,
    read_pseudopotential,
)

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
        read_pseudopotential(tmp_path / "si.txt")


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
        (CP2K.replace("3.25819622", ""), "truncated"),
    ],
    ids=lambda value: value[:12],
)
def test_an_unusable_file_is_named_with_the_cause(text, cause, tmp_path):
    with pytest.raises(PseudopotentialError, match=cause):
        read_norm_conserving(saved(tmp_path, text), "Si")
