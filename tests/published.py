"""The counts in `benchmarks/results`, which the manual shows and the tests hold.

How often a solver of ours is right must be as stored. Any other count may differ by a tenth.
"""

import math

import pytest

from benchmarks.publishing import stored

# By table: the labels of the rows (None is all of them), and the headings.
EXACT = {
    "mixers_profile/solvers": ({"Auto", "SQUAREM"}, {"Right", "Wrong", "Of"}),
    "ofdft_answers/solvers": ({"`ofdft.Auto`"}, {"Right", "Of"}),
    # Whether the rest are lower or equal depends on where rounding takes PySCF.
    "trust_states/sets": (None, {"Higher"}),
    "gpaw_auto/totals": (None, {"Cases", "Auto converges"}),
}
LINE = "Bratu, 200 points on a line, no preconditioner"
# The least and the most that rounding has given, from the oldest supported JAX to the newest.
# These counts may differ by a tenth from their range.
ROUNDING = {
    ("derivative_cost/problems", LINE, "Solve"): (639, 777),
    ("fang_saad_atoms/cases", "Fe1", "Broyden-I"): (59, 60),
    ("gpaw_auto/harder", "Al(100), 20 layers", "Auto, no preconditioner"): (53, 71),
    ("gpaw_auto/harder", "Al(100), 20 layers", "msr1"): (48, 80),
    ("gpaw_auto/totals", "Harder", "Auto, no preconditioner"): (143, 161),
    ("gpaw_auto/totals", "Harder", "msr1"): (106, 138),
    ("marks_luke_table/models", "Pd vacancy, σ̄ = 0.5", "Broyden's first"): (34, math.inf),
    ("marks_luke_table/models", "Ni(111), σ̄ = 0.05", "MSGB"): (80, 90),
    ("marks_luke_table/models", "Ni(111), σ̄ = 0.5", "MSGB"): (75, 93),
    ("mixers_profile/solvers", "jaxopt Anderson", "Within twice the best"): (17, 19),
    # Rounding gives 19 to 21 evaluations, which a tenth covers only from their middle.
    ("ofdft_counts/cells", "Wire of 4 atoms", "Evaluations"): (20, 20),
    ("ofdft_counts/cells", "Wire of 4 atoms", "FFTs"): (354, 354),
    ("trust_speed/hard", "`trust.Auto()`", "Builds"): (1365, 1550),
}


def as_count(cell):
    """Infinite for a solve that did not converge, and None if the cell is no count."""
    if not isinstance(cell, str):
        return int(cell)
    return math.inf if cell.partition(" ")[0] == "no" else None


def hold(measured, table, label, heading):
    """`table` is "script/table". Unless it must be exact, a count below ten may differ by one."""
    place, measured = (table, label, heading), as_count(measured)
    script, name = table.split("/")
    published = as_count(stored.cell(script, name, label, heading))
    assert measured is not None and published is not None, f"{place} is no count"
    labels, headings = EXACT.get(table, ((), ()))
    if heading in headings and (labels is None or label in labels):
        assert measured == published, place
    else:
        least, most = ROUNDING.get(place, (published, published))
        assert measured == pytest.approx(min(max(measured, least), most), rel=0.1, abs=1), place
