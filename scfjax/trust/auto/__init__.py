"""The default solver: a trust region on a second-order model, then a stability analysis.

The `solver` has three phases: `descent`, on a `model` from the `secants` and a `coarse_response`;
`stability`; and `escape` from a saddle point. `phase_changes` joins them, and `memory` holds their
states. `multistart`, `refill` and `irrep_search` look for lower minima that no small rotation leads
to.
"""

from .coarse_response import CoarseResponse
from .solver import Auto
