"""Our costs against those printed in Tables 2 to 5 of Hung, Huang and Carter (2012).

Of the 86 cells, 56 agree and 27 are cheaper here. Three are dearer, so that the paper is no check
of them. `test_regression.py` holds those 30 to our own earlier output.
"""

import math

import pytest

from tests.hung import DIFFERENT, FACTOR, PRINTED, WIDER, cost, measure

CELLS = [
    (number, column, name) for number in PRINTED for name in PRINTED[number] for column in (0, 1)
]
IN_CI = {(2, 0, "L0+J0"), (2, 0, "TFvW (CG)")}
DEARER = {(3, 1, "L0+J0"), (4, 0, "TFvW+J (CG)"), (5, 1, "TFvW+J (CG)")}


def costs(number, column, name):
    cells = measure(number, column, name), PRINTED[number][name][column]
    return [cost(number, column, cell) for cell in cells]


@pytest.mark.parametrize(
    ("number", "column", "name"),
    [
        pytest.param(*cell, marks=pytest.mark.thorough if cell in IN_CI else pytest.mark.slow)
        for cell in CELLS
        if cell not in DIFFERENT
    ],
)
def test_the_cost_is_the_printed_one(number, column, name):
    ours, printed = costs(number, column, name)
    spread = WIDER.get((number, column, name), FACTOR)
    assert 1 / spread <= ours / printed <= spread


@pytest.mark.slow
@pytest.mark.parametrize(("number", "column", "name"), sorted(DIFFERENT.keys() - DEARER))
def test_it_converges_and_is_no_dearer_than_printed(number, column, name):
    ours, printed = costs(number, column, name)
    assert math.isfinite(ours) and ours <= FACTOR * printed
