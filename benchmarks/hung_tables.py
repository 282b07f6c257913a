"""Tables 2 to 5 of Hung, Huang and Carter (2012), beside the printed counts.

    python benchmarks/hung_tables.py [2] [3] [4] [5]

Table 3 has 1848 atoms and takes about half an hour on two cores. Each cell reads inner
iterations / evaluations / FFTs. The Hartree terms of the preconditioners are as printed.

Why the counts differ:
- The paper does not give its inner tolerance. Ours tightens as the residual falls, so there are
  fewer Newton steps, with more inner iterations in each.
- Our products with the Hessian are exact. The paper's are finite differences of the potential.
- Our HC uses a fixed ladder of 48 kernels, so about 110 FFTs an evaluation. The paper's grows
  with the range of the density, from about 200 in the bulk to 800 in the wire.
- An iterative preconditioner is a different operator in each application, which costs the inner
  loop more at our tighter tolerance.
- The paper does not say what it takes at q = 0 for vW and J0. We take the longest wave's entry.
- The paper's rattled positions are not published, so Table 3 has other random numbers. At
  σ = 0.25 ours bring atoms within 1.7 Å, and WGC99 collapses. That column is for Wang-Teter, so
  compare its iterations, not its FFTs.
- In vacuum the counts hang on where the inner loop first meets negative curvature, which small
  differences move. A chain-rule energy has kinks, and may stop on the energy criterion alone.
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
print(__doc__[__doc__.index("Why") :])
