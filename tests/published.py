"""The counts in docs/benchmarks.md, which the tests hold within a tenth."""

import itertools
import math
import re
from pathlib import Path

import pytest

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"


def cells(text):
    """The cells of all Markdown tables, by first heading, first cell of the row, and heading."""
    found = {}
    for is_table, lines in itertools.groupby(text.splitlines(), lambda line: line.startswith("|")):
        if is_table:
            header, _, *rows = (re.split(r"\s*\|\s*", x.replace("`", ""))[1:-1] for x in lines)
            for row in rows:
                pairs = zip(header[1:], row[1:], strict=True)
                found |= {(header[0], row[0], heading): cell for heading, cell in pairs}
    return found


def counts(cell):
    """Its whole numbers, with infinity for a run that failed. Times and remarks are left out.

    A range stands for its middle.
    """
    if ends := re.fullmatch(r"(\d+) to (\d+)", cell):
        return [(int(ends[1]) + int(ends[2])) / 2]
    parts = re.sub(r" \(.*?\)", "", cell).split(", ")
    failed = ("no", "-", "–")
    return [math.inf if x in failed else int(x) for x in parts if x.isdigit() or x in failed]


def hold(measured, *place):
    """A count below ten may differ by one."""
    expected = counts(cells(PAGE.read_text(encoding="utf-8"))[place])
    measured = measured if isinstance(measured, list) else [int(measured)]
    assert measured == pytest.approx(expected, rel=0.1, abs=1), place
