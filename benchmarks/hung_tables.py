"""Tables 2 to 5 of Hung, Huang and Carter (2012), beside the printed counts.

    python benchmarks/hung_tables.py [2] [3] [4] [5]

Table 3 has 1848 atoms and takes about half an hour. Each cell reads inner iterations / evaluations
/ FFTs. docs/papers.md has the settings, and says where and why the counts differ.
"""

import sys

import jax
from common import aluminium_file, publish

from tests.hung import FACTOR, PRINTED, columns, cost, measure

jax.config.update("jax_enable_x64", True)
aluminium_file()
TITLES = {2: "2, four atoms", 3: "3, 1848 atoms", 4: "4, a wire with WGC99", 5: "5, a wire with HC"}


def rows(number):
    for name, printed in PRINTED[number].items():
        measured = [measure(number, column, name) for column in (0, 1)]
        jax.clear_caches()
        yield [name, measured[0], printed[0], measured[1], printed[1]]


def summary(number):
    pairs = [
        [cost(number, column, cell) for cell in (measure(number, column, name), printed[column])]
        for name, printed in PRINTED[number].items()
        for column in (0, 1)
    ]
    fewer = sum(FACTOR * ours < theirs for ours, theirs in pairs)
    more = sum(ours > FACTOR * theirs for ours, theirs in pairs)
    return TITLES[number], len(pairs) - fewer - more, fewer, more


for number in map(int, sys.argv[1:] or PRINTED):
    titles = (x for title, *_ in columns(number) for x in (title, f"Printed, {title}"))
    print(f"Table {number}\n")
    publish(f"table {number}", ["Preconditioner", *titles], rows(number))
    header = ["Table", f"Within a factor of {FACTOR}", "Cheaper, or converged here only", "Dearer"]
    publish("summary", header, [summary(number)])
