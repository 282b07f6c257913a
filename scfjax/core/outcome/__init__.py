"""What a solver reports: its status while it runs, and the Solution when it ends."""

from .results import (
    RESULTS,
    CheckpointError,
    ConvergenceError,
    first_result,
    result_code,
    result_names,
)
from .solution import Solution, finish, never_throw
from .state import AbstractSolver, AbstractState, Method, Status
