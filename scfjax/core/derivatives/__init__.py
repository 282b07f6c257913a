"""Derivatives of a solve.

`adjoints` has what users choose from. A family attaches implicit derivatives with `if_solved`,
around `stationary_point` for a minimum or `returned_root` for a root. `call_host` and
`host_derivative` bring in code that JAX cannot trace. An output that gets no derivative goes
through `refuse_derivative`, so that it never passes for a constant.
"""

from .adjoints import AbstractAdjoint, Implicit, Unrolled
from .callbacks import call_host
from .continuum import returned_root
from .diagnosis import Diagnosis, diagnose
from .failures import flat_where_nonfinite, if_solved, without_derivative
from .host_function import Direction, HostFunction, host_derivative
from .implicit import Inverse, known_value, stationary_point
from .jacobian import Equation
from .linear_maps import as_real_vector, operations_in, symmetric_call, value_and_tangent
from .linear_solver import Conditioning, LinearSolver
from .primitives import Operation
from .refusal import refuse_derivative
from .rules import with_derivative
from .short_paths import refuse_short_path
from .tuning import convergence_cost
