"""The references agree with scfjax, and scfjax's solvers still give their stored outcomes."""

import functools

import numpy as np
import pytest

from scfjax import suites
from tests.suites.baselines import OURS, STORED


@functools.cache
def rerun(suite, label):
    return suites.score({"now": OURS[suite][label]}, suite, progress=False)


@pytest.mark.slow
@pytest.mark.parametrize(("suite", "label"), STORED)
def test_a_solver_gives_its_stored_outcomes(suite, label):
    """The default's verdicts are exact. Where another solver wanders, rounding may turn two."""
    now, then = (rerun(suite, label).outcomes[name] for name in ("now", label))
    right = [{name for name, x in each.items() if x.verdict == "right"} for each in (now, then)]
    assert len(right[0] ^ right[1]) <= (0 if label == "Auto()" else 2)
    logs = [np.log(now[name].cost / then[name].cost) for name in right[0] & right[1]]
    assert np.exp(np.mean(logs)) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("suite", ["solids", "molecules", "orbital_free"])
def test_the_default_meets_the_references_and_is_not_just_below_them(suite):
    """A reference that is too high, as from other settings, would let every state pass."""
    study, cases = rerun(suite, "Auto()").study, suites.load(suite).cases
    for (name, case), energy in zip(cases.items(), study["energy"][:, 0], strict=True):
        assert energy > case.reference - case.tolerance, name
