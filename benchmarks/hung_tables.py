"""Tables 2 to 5 of Hung, Huang and Carter (2012), beside the printed counts.

    python benchmarks/hung_tables.py [2] [3] [4] [5]

Table 3 has 1848 atoms and takes about half an hour. Each cell reads inner iterations / evaluations
/ FFTs. docs/benchmarks.md has the settings, and says where and why the counts differ.
"""

import sys

import jax
from common import aluminium_file, table

from tests.hung import PRINTED, columns, measure

jax.config.update("jax_enable_x64", True)
aluminium_file()


def rows(number, cases):
    for name, printed in PRINTED[number].items():
        measured = [measure(number, name, *case[1:]) for case in cases]
        jax.clear_caches()
        yield [name, measured[0], printed[0], measured[1], printed[1]]


for number in map(int, sys.argv[1:] or PRINTED):
    cases = columns(number)
    print(f"Table {number}\n")
    table(["Preconditioner", cases[0][0], "Printed", cases[1][0], "Printed"], rows(number, cases))
