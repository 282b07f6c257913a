"""The manual shows the stored results, and the benchmark scripts still give their counts."""

import os
import subprocess
import sys

import pytest

from benchmarks.publishing import pages, stored
from tests.published import ROUNDING, as_count, hold
from tests.reference import pseudo_file

# `make test-slow` installs the peers that these import, so a missing one is a failure.
SCRIPTS = [
    "derivative_cost",
    "fang_saad_atoms",
    "gpaw_auto",
    "ksdft_relaxation",
    "ksdft_local",
    "marks_luke_table",
    "mixers_profile",
    "mixers_speed",
    "mixers_warm_start",
    "ofdft_answers",
    "ofdft_counts",
    "ofdft_scaling",
    "ofdft_vacuum",
    "study_speed",
    "trust_states",
]
NEED_FILES = "ksdft_local", "ofdft_answers", "ofdft_counts", "ofdft_vacuum"


@pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: page.name)
def test_a_page_shows_the_stored_results(page):
    text = page.read_text(encoding="utf-8")
    assert len(pages.PLACE.findall(text)) == text.count("<!-- results") > 0
    assert pages.render(text) == text, "run `python -m benchmarks.publishing`"


def test_an_edited_figure_is_put_back():
    text = "<!-- results: ofdft_answers/solvers -->\n| Solver | Of |\n| mine | 1 |\n<!-- end -->"
    rendered = pages.render(text)
    assert "| `ofdft.Auto` | 17 |" in rendered and "mine" not in rendered


def test_a_partial_run_keeps_the_other_rows_and_their_provenance(tmp_path):
    first, second, third = ({"commit": commit, "date": "2026"} for commit in "abc")
    stored.store("s", "t", [{"Case": "x", "n": 1}, {"Case": "y", "n": 2}], first, tmp_path)
    stored.store("s", "other", [{"Case": "x", "n": 3}], second, tmp_path)
    stored.store("s", "t", [{"Case": "y", "n": 4}], third, tmp_path)
    results = stored.load("s", tmp_path)
    found = {
        name: [(row["Case"], row["n"], results["runs"][row["run"]]) for row in rows]
        for name, rows in results["tables"].items()
    }
    assert found == {"t": [("x", 1, first), ("y", 4, third)], "other": [("x", 3, second)]}


def test_a_trial_stores_its_tables_apart(tmp_path):
    script = tmp_path / "tuning.py"
    script.write_text("from common import publish\npublish('examples', ['a', 'n'], [['x', 1]])")
    environment = {"PYTHONPATH": str(stored.ROOT / "benchmarks"), "SCFJAX_TRIAL_DIR": str(tmp_path)}
    before = stored.load("tuning")
    subprocess.check_call([sys.executable, script], env=os.environ | environment)
    [row] = stored.load("tuning", tmp_path)["tables"]["examples"]
    assert row["n"] == 1 and stored.load("tuning") == before


def test_right_answers_are_exact_and_evaluations_have_a_tenth():
    right = "mixers_profile/solvers", "Auto", "Right"
    cost = "mixers_speed/evaluations", "scfjax Auto", "Bratu"
    answers, evaluations = (stored.cell(*x[0].split("/"), *x[1:]) for x in (right, cost))
    hold(answers, *right)
    hold(1.09 * evaluations, *cost)
    for wrong in [(answers - 1, *right), (1.13 * evaluations, *cost), ("no", *cost)]:
        with pytest.raises(AssertionError):
            hold(*wrong)


def test_a_stored_count_is_in_the_range_that_its_test_allows():
    for table, label, heading in ROUNDING:
        hold(stored.cell(*table.split("/"), label, heading), table, label, heading)


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS)
def test_a_script_gives_its_stored_counts(script, tmp_path):
    if script in NEED_FILES:
        pseudo_file("al.lda.recpot")
    environment = {"MPLBACKEND": "agg", "XLA_FLAGS": "", "SCFJAX_TRIAL_DIR": str(tmp_path)}
    command = [sys.executable, stored.ROOT / "benchmarks" / f"{script}.py"]
    subprocess.check_call(command, cwd=tmp_path, env=os.environ | environment)
    published, measured = (stored.load(script, x)["tables"] for x in (stored.FOLDER, tmp_path))
    assert measured.keys() == published.keys()
    counts = [
        (row[heading], f"{script}/{table}", label, heading)
        for table, rows in measured.items()
        for label, row in stored.by_label(rows).items()
        for heading, cell in stored.by_label(published[table])[label].items()
        if as_count(cell) is not None
        and heading != "PySCF's builds"  # Rounding moves those by a third.
    ]
    assert counts
    for count in counts:
        hold(*count)
