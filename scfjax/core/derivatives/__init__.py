"""Derivatives of a solve.

`adjoints` has what users choose from. A family attaches implicit derivatives with `if_solved`,
around `stationary_point` for a minimum or `returned_root` for a root.
"""

from .adjoints import AbstractAdjoint, Implicit, Unrolled
from .continuum import returned_root
from .failures import flat_where_nonfinite, if_solved, without_derivative
from .implicit import Inverse, known_value, stationary_point
from .jacobian import Equation
from .linear_maps import as_real_vector, symmetric_call
from .linear_solver import Conditioning, LinearSolver
from .tuning import convergence_cost
