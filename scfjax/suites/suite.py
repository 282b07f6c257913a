"""What a suite is: cases with known answers, and the one way in which all solvers run on them."""

import abc
import importlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

from ..core.checks import require_choice
from ..core.outcome import Solution

NAMES = ("maps", "solids", "molecules", "orbital_free")


@dataclass(frozen=True, kw_only=True)
class Case(abc.ABC):
    """A problem whose answer is known.

    Attributes:
        kind: What it tests, such as `"sloshing"`.
        quick: Whether it is in the quick tier.
        source: The publication that it is from, or `"ours"`.
        reference_from: The independent code that gave `reference`, with its version.
        tolerance: How far a right answer may be from `reference`.
    """

    kind: str
    quick: bool
    source: str
    reference_from: str
    tolerance: float

    @abc.abstractmethod
    def problem(self) -> Any:
        """What the suite's `solve` takes, and what a factory of solvers is given."""

    @property
    @abc.abstractmethod
    def reference(self) -> Any:
        """The energy in Hartree. For a map, a quantity that only the wanted fixed point has."""

    @abc.abstractmethod
    def accepts(self, answer: Any) -> bool:
        """Whether the answer of a converged solve is the right one."""


@dataclass(frozen=True, kw_only=True)
class EnergyCase(Case):
    """`entry` is its record in the data file, from which `build` makes the problem."""

    entry: dict[str, Any]
    energy: float
    build: Callable[[dict[str, Any]], Any]

    @classmethod
    def of(cls, entry: dict[str, Any], **fields: Any) -> "EnergyCase":
        labels = {name: entry[name] for name in ("kind", "quick", "source", "reference_from")}
        return cls(entry=entry, **labels, **fields)

    def problem(self) -> Any:
        with jax.enable_x64(True):
            return self.build(self.entry)

    @property
    def reference(self) -> float:
        return self.energy

    def accepts(self, answer: Any) -> bool:
        """A converged state below the reference is a better one."""
        return bool(answer <= self.energy + self.tolerance)


@dataclass(frozen=True, kw_only=True)
class Suite:
    """The cases for one family of solvers.

    Attributes:
        cases: By name.
        solve: `solve(problem, solver)`, with the suite's tolerance and limit. It does not throw.
        answer: What a case judges, of such a solution.
        family: The classes of the solvers that it takes.
        example: One of those, for messages.
        cost: The count in a solution's `stats` by which solvers are ranked.
    """

    cases: dict[str, Case]
    solve: Callable[[Any, Any], Solution]
    answer: Callable[[Solution], Any] = lambda solution: solution.energy
    family: tuple[type, ...]
    example: str
    cost: str = "num_evals"

    def select(self, quick: bool = False, only: Sequence[str] | None = None) -> dict[str, Case]:
        """The cases of a tier. `only` lists the names or the kinds to keep of those."""
        cases = {name: case for name, case in self.cases.items() if case.quick or not quick}
        if only is None:
            return cases
        only = [only] if isinstance(only, str) else list(only)
        if not only:
            raise ValueError("`only` is empty. Name at least one case or kind, or leave it out.")
        for word in only:
            if word in self.cases and word not in cases:
                raise ValueError(f"{word} is not in the quick tier. Leave out `quick`.")
            require_choice("only", word, {case.kind: None for case in cases.values()} | cases)
        return {name: case for name, case in cases.items() if {name, case.kind} & set(only)}


def load(name: str) -> Suite:
    """One of `"maps"`, `"solids"`, `"molecules"` and `"orbital_free"`."""
    require_choice("suite", name, NAMES)
    return importlib.import_module(f"{__package__}.{name}").SUITE


def read_data(name: str) -> dict[str, Any]:
    return json.loads((Path(__file__).parent / "data" / f"{name}.json").read_text("utf-8"))
