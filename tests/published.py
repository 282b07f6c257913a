"""The counts in docs/benchmarks.md, which the tests hold within a tenth."""

import itertools
import math
import re
from pathlib import Path

import pytest

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
FAILED = ("no", "-", "–")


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


def ranges(cell):
    """The least and the most of each count, with infinity for a run that failed.

    Times and remarks are left out.
    """
    found = []
    for part in re.sub(r" \(.*?\)", "", cell).split(", "):
        ends = part.split(" to ")
        if all(x.isdecimal() or x in FAILED for x in ends):
            found.append([math.inf if x in FAILED else int(x) for x in (ends[0], ends[-1])])
    return found


def counts(cell):
    """Those of a single run, which has no ranges."""
    return [least for least, _ in ranges(cell)]


def hold(measured, *place):
    """Within a tenth of the count or of its range. A count below ten may differ by one."""
    published = ranges(cells(PAGE.read_text(encoding="utf-8"))[place])
    measured = measured if isinstance(measured, list) else [int(measured)]
    pairs = zip(measured, published, strict=True)
    nearest = [min(max(count, least), most) for count, (least, most) in pairs]
    assert measured == pytest.approx(nearest, rel=0.1, abs=1), place
