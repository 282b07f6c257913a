"""What a density minimiser is. `step.py` runs it."""

import abc
from typing import Any, ClassVar

import equinox as eqx

from ..core.algebra import cast
from ..core.outcome import AbstractSolver
from ..core.scalars import Flag, Real
from ..planewave.grid import Field
from .directions.base import Direction, Neighbourhood
from .functional import Problem
from .preconditioners import AbstractPreconditioner
from .search import AbstractSearch
from .sphere import Point
from .state import State, initial_state
from .step import next_state

# What scfjax 0.1 called three of the methods.
_RELEASED_NAMES = {
    "record_trial": "remember",
    "direction_memory": "recall",
    "with_direction_memory": "commit",
}


class AbstractMinimiser(AbstractSolver):
    """A direction, a preconditioner and a search. A subclass supplies the direction."""

    preconditioner: eqx.AbstractVar[AbstractPreconditioner]
    search: eqx.AbstractVar[AbstractSearch]
    needs_hessian: ClassVar[bool] = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """A subclass may write a method under either of its names."""
        super().__init_subclass__(**kwargs)
        for pair in _RELEASED_NAMES.items():
            for written, other in (pair, pair[::-1]):
                if written in vars(cls) and other not in vars(cls):
                    setattr(cls, other, vars(cls)[written])

    def start(self, problem: Problem) -> tuple[Field, Real]:
        """The default starting φ, and the FFTs that it took."""
        return problem.uniform, 0.0

    def init_memory(self, phi: Field) -> Any:
        """What the direction remembers between steps."""
        return None

    def record_trial(self, memory: Any, old: Point, new: Point, accepted: Flag) -> Any:
        """Take note of a trial. Large arrays are best updated here, where it happens in place."""
        return memory

    @abc.abstractmethod
    def direction(self, problem: Problem, local: Neighbourhood, memory: Any) -> Direction:
        """The next direction, scaled so that φ + direction is a good first trial.

        Its `memory` is handed to `with_direction_memory`.
        """

    def with_direction_memory(self, memory: Any, update: Any) -> Any:
        """The whole memory, with `update` in place of its `direction_memory`."""
        return update

    def direction_memory(self, memory: Any) -> Any:
        """The part of the memory that `direction` may change. Keep large arrays out of it."""
        return memory

    remember, recall, commit = record_trial, direction_memory, with_direction_memory

    def workspace(self) -> float:
        """Roughly how many grid-sized arrays the minimiser holds, for the memory limit."""
        return 12

    @eqx.filter_jit
    def init(
        self, problem: Problem, y0: Field | None = None, *, tol: Real = 0.0, energy_tol: Real = 0.0
    ) -> State:
        """Start from φ = `y0`, or from the default start. Nothing is evaluated yet."""
        return initial_state(cast(self, problem.grid.dtype), problem, y0, tol, energy_tol)

    @eqx.filter_jit
    def step(self, problem: Problem, state: State) -> State:
        """Evaluate the energy once. If the search accepts, choose the next direction."""
        return next_state(cast(self, problem.grid.dtype), problem, state)
