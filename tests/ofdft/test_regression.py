"""Regression tests: where our costs are not those of Hung, Huang and Carter, they stay as they are.

The expected values are scfjax's own output. They show a change, and not that a result is right.
"""

import pytest

from tests.hung import DIFFERENT, FACTOR, WIDER, cost, measure


@pytest.mark.slow
@pytest.mark.parametrize(("number", "column", "name"), DIFFERENT)
def test_the_cost_has_not_changed(number, column, name):
    cells = measure(number, column, name), DIFFERENT[number, column, name]
    now, before = (cost(number, column, cell) for cell in cells)
    spread = WIDER.get((number, column, name), FACTOR)
    assert 1 / spread <= now / before <= spread
