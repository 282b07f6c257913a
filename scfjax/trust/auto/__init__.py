"""The default solver: a trust region on a second-order model, then a stability analysis.

The `solver` has three phases: `descent`, on a `model` from the `secants`; `stability`; and `escape`
from a saddle point. `phase_changes` joins them, and `memory` holds their states. `multistart`,
`refill` and `irrep_search` look for lower minima that no small rotation leads to.
"""

from .solver import Auto
