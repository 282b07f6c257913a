"""What the loop needs from a solver: a pure step, and a state that shows its status."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
from jaxtyping import Array

from ..scalars import Flag, bound_fields
from .results import RESULTS


class Status(eqx.Module):
    """The part of a solver's state that the loop reads.

    Attributes:
        result: `RESULTS.running` until the solver has converged or given up.
        metrics: Scalars of the latest step; they become `Solution.history`. Every solver
            has `"residual_norm"`, the quantity that `tol` bounds.
        counts: Running totals; they become `Solution.stats`. Every solver has `"num_evals"`.
    """

    result: RESULTS
    metrics: dict[str, Array]
    counts: dict[str, Array]

    @property
    def running(self) -> Flag:
        return self.result == RESULTS.running


@dataclasses.dataclass(frozen=True)
class Method:
    """A solver's class and static settings. A state carries them, to tell whose it is.

    A field with `may_change` in its metadata is left out: any value of it can resume the state.
    """

    settings: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, solver: eqx.Module) -> "Method":
        return cls(tuple(_settings(solver, "solver")))


def _settings(module: eqx.Module, place: str) -> Iterator[tuple[str, str]]:
    yield place, type(module).__name__
    for field in dataclasses.fields(module):
        value, name = getattr(module, field.name), f"{place}.{field.name}"
        if not field.metadata.get("static"):
            is_part = isinstance(value, eqx.Module) and field.name not in bound_fields(module)
            if is_part and not type(value).__name__.startswith("_"):
                yield from _settings(value, name)
        elif isinstance(value, str | int | None) and not field.metadata.get("may_change"):
            yield name, str(value)


class AbstractState(eqx.Module):
    """A solver's state: an immutable pytree whose shapes never change."""

    status: Status


class AbstractSolver(eqx.Module):
    """A method that improves a state step by step."""

    @abc.abstractmethod
    def init(self, problem: Any, y0: Any = None, *, tol: Any = 0.0) -> Any:
        """The state before the first evaluation. It reports convergence once `tol` is met."""

    @abc.abstractmethod
    def step(self, problem: Any, state: Any) -> Any:
        """The next state."""
