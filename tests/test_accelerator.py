"""The accelerator command's models and verdicts. `make accelerator-quick` runs it as a whole."""

import json
import time
from types import SimpleNamespace

import numpy as np
import pytest
from pyscf import gto, scf

from benchmarks.accelerator_suite import models, stored
from benchmarks.accelerator_suite.processes import Worker
from benchmarks.accelerator_suite.report import Report
from benchmarks.accelerator_suite.schedule import Budget

VALUES = json.loads(stored.PATH.read_text())


def ended(failure=None, unfinished=None, task=None, **figures):
    overran = unfinished is not None
    return SimpleNamespace(
        figures=figures, failure=failure, overran=overran, unfinished=unfinished, task=task
    )


def test_the_stored_hartree_fock_energy_is_pyscfs():
    atoms = [("H", place) for place in models.hydrogen_chain(4, seed=0)]
    basis = [[0, [exponent, 1.0]] for exponent in models.EXPONENTS]
    mf = scf.RHF(gto.M(atom=atoms, basis={"H": basis}, unit="bohr", verbose=0))
    assert VALUES["trust"][1] == pytest.approx(mf.kernel(), abs=1e-8)


@pytest.mark.parametrize(
    ("factor", "passes"), [(1 + 1e-9, True), (1 + 1e-6, False), (np.nan, False)]
)
def test_a_check_passes_only_with_the_stored_answer(factor, passes, tmp_path):
    moment, energy = VALUES["trust"]
    found = {"trust": [moment, factor * energy], "trust derivative": VALUES["trust derivative"]}
    report = Report(tmp_path / "out.json", quick=False)
    report.checks(ended(task={"work": "trust", "precision": "float64"}, **found))
    assert report.close() == passes


@pytest.mark.parametrize(
    ("device", "cpu", "verdict", "passes"),
    [
        (ended(seconds=1.0, answer=1.0), ended(seconds=6.0, answer=1.0), "met", True),
        (ended(seconds=1.0, answer=1.0), ended(seconds=4.0, answer=1.0), "missed", True),
        (ended(seconds=1.0, answer=1.0), ended(seconds=6.0, answer=1.1), "met", False),
        (ended(seconds=1.0, answer=1.0), ended("stopped", 6.0), "met", True),
        (ended(seconds=1.0, answer=1.0), ended("stopped", 4.0), "undecided", True),
        (ended(seconds=1.0, answer=1.0), ended("crashed"), "undecided", False),
        (ended("out of memory"), ended(seconds=6.0, answer=1.0), "undecided", False),
    ],
)
def test_a_target_of_five_times_the_cpu(device, cpu, verdict, passes, tmp_path):
    report = Report(tmp_path / "out.json", quick=False)
    report.save_figures("trust", device, cpu)
    report.row("trust", device, cpu)
    [target] = json.loads(report.path.read_text())["rows"]["trust"]["targets"]
    assert (target["verdict"], report.close()) == (verdict, passes)


def test_a_worker_that_fails_or_overruns_says_why():
    task = {"module": "worker", "work": "nothing"}
    late = Worker(task).advance(time.monotonic() + 0.01)
    assert late.overran and "time limit" in late.failure
    broken = Worker(task).advance(time.monotonic() + 100)
    assert not broken.overran and "no attribute 'nothing'" in broken.failure


def test_no_step_takes_the_time_of_the_later_ones(monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: 0.0)
    assert Budget(100, planned=50).deadline(10) == pytest.approx(98 - 40)
    assert Budget(100, planned=50).deadline(10, False) == pytest.approx(98 / 5)
    assert Budget(10, planned=50).deadline(10) == pytest.approx(9.8 / 5)
