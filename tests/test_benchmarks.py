"""The benchmark scripts still print the counts that the manual gives. They need `bench`."""

import os
import re
import subprocess
import sys

import pytest

from tests.published import PAGE, cells, counts, hold

FOLDER = PAGE.parent.parent / "benchmarks"
SCRIPTS = {
    "derivative_cost": "scfjax",
    "fang_saad_atoms": "gpaw",
    "gpaw_auto": "gpaw",
    "marks_luke_table": "gpaw",
    "mixers_profile": "jaxopt",
    "mixers_speed": "jaxopt",
    "ofdft_answers": "dftpy",
    "ofdft_scaling": "ase",
    "ofdft_vacuum": "ase",
    "trust_states": "pyscf",
}


def hold_all(output):
    printed, manual = cells(output), cells(PAGE.read_text(encoding="utf-8"))
    shared = [
        (first, row, heading)
        for first, row, heading in printed.keys() & manual.keys()
        if counts(manual[first, row, heading]) and first != "n" and "(" not in heading  # no units
        if heading != "PySCF's builds"  # Rounding moves those by a third.
    ]
    assert shared
    for place in shared:
        hold(counts(printed[place]), *place)


@pytest.mark.slow
def test_the_study_makes_the_published_evaluations():
    published = int(re.search(r"the same (\d+) evaluations", PAGE.read_text(encoding="utf-8"))[1])
    command = [sys.executable, FOLDER / "study_speed.py"]
    printed = cells(subprocess.check_output(command, env=os.environ | {"XLA_FLAGS": ""}, text=True))
    for code in ("scfjax", "SciPy"):
        assert counts(printed["Code", code, "Evaluations"]) == pytest.approx([published], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("script", "package"), SCRIPTS.items())
def test_the_counts_are_within_a_tenth(script, package, tmp_path):
    pytest.importorskip(package)
    if script in ("ofdft_answers", "ofdft_vacuum") and "SCFJAX_PSEUDO_DIR" not in os.environ:
        pytest.skip("SCFJAX_PSEUDO_DIR is not set")
    environment = os.environ | {"MPLBACKEND": "agg", "XLA_FLAGS": ""}
    command = [sys.executable, FOLDER / f"{script}.py"]
    hold_all(subprocess.check_output(command, cwd=tmp_path, env=environment, text=True))
