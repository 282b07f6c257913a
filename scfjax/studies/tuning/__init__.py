"""Tune a solver's numbers and networks on an ensemble of problems.

In the `loop`, an `optimiser` lowers a smooth `objective`, and `judging` goes by real counts.
`parameters` chooses the leaves that move, `ensemble` runs the solves, and `record` keeps the
progress.
"""

from .loop import tune
from .record import Tuned
