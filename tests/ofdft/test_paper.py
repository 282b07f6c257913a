"""The counts of Tables 2 to 5 of Hung, Huang and Carter (2012)."""

import pytest

from tests.hung import PRINTED, columns, measure

IN_CI = {(2, 0, "L0+J0"), (2, 0, "TFvW (CG)")}


def cases():
    for number, rows in PRINTED.items():
        for name in rows:
            for column in (0, 1):
                place = number, column, name
                mark = pytest.mark.thorough if place in IN_CI else pytest.mark.slow
                yield pytest.param(*place, marks=mark)


@pytest.mark.parametrize(("number", "column", "name"), list(cases()))
def test_counts(number, column, name):
    measured = measure(number, name, *columns(number)[column][1:])
