"""The outcomes of some solvers on a suite, ranked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..studies import Study
from .suite import Case

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DEFAULT = "Auto()"  # the stored baseline to which costs are compared
_COSTS = {"num_evals": "Evaluations", "num_ffts": "FFTs"}


class Outcome(NamedTuple):
    """The `verdict` is `"right"`, `"wrong"` if it converged to another state, or `"failed"`."""

    verdict: str
    cost: int

    @classmethod
    def of(cls, case: Case, converged: Any, answer: Any, cost: Any) -> "Outcome":
        verdict = "failed" if not converged else "right" if case.accepts(answer) else "wrong"
        return cls(verdict, int(cost))


class Standing(NamedTuple):
    """A solver's counts of cases, and the cost of those that it got right.

    `relative_cost` is the geometric mean of its cost over the default's, where both are right.
    """

    right: int
    wrong: int
    failed: int
    cost: int
    relative_cost: float


@dataclass(frozen=True, repr=False)
class Score:
    """Solvers beside the stored baselines. Print it for the tables.

    Attributes:
        outcomes: By solver and then by case, the `verdict` and the `cost`.
        cost: The name of that count.
        study: The solves that were run in JAX, with their energies and histories, or None.
    """

    outcomes: dict[str, dict[str, Outcome]]
    cost: str
    study: Study | None

    @property
    def ranking(self) -> dict[str, Standing]:
        """Best first: by the share of right answers, and then by the relative cost."""

        def place(item: tuple[str, Standing]) -> tuple[float, float]:
            label, standing = item
            share = standing.right / len(self.outcomes[label])
            return -share, np.nan_to_num(standing.relative_cost, nan=np.inf)

        standings = {label: self._standing(label) for label in self.outcomes}
        return dict(sorted(standings.items(), key=place))

    def _standing(self, label: str) -> Standing:
        verdicts = [outcome.verdict for outcome in self.outcomes[label].values()]
        own, default = self._costs_where_right(label), self._costs_where_right(DEFAULT)
        logs = [np.log(own[name] / default[name]) for name in own if name in default]
        right, wrong, failed = map(verdicts.count, ("right", "wrong", "failed"))
        relative = float(np.exp(np.mean(logs))) if logs else np.nan
        return Standing(right, wrong, failed, sum(own.values()), relative)

    def _costs_where_right(self, label: str) -> dict[str, int]:
        return {name: x.cost for name, x in self.outcomes[label].items() if x.verdict == "right"}

    def summary(self) -> list[list[Any]]:
        """The ranking as a header and rows."""
        header = ["Solver", "Rank", "Right", "Wrong state", "Failed"]
        rows: list[list[Any]] = [[*header, f"{_COSTS[self.cost]} where right", "Over Auto's"]]
        for rank, (label, (*counts, relative)) in enumerate(self.ranking.items(), 1):
            rows.append([label, rank, *counts, "" if np.isnan(relative) else f"{relative:.2f}"])
        return rows

    def __repr__(self) -> str:
        def cell(outcome: Outcome | None) -> Any:
            if outcome is None:
                return "-"
            return outcome.cost if outcome.verdict == "right" else outcome.verdict

        columns = [self.outcomes[label] for label in self.ranking]
        rows = [[name, *(cell(x.get(name)) for x in columns)] for name in self.outcomes[DEFAULT]]
        header = [f"{_COSTS[self.cost]}, by rank", *(f"#{i + 1}" for i in range(len(columns)))]
        return _align([header, *rows]) + "\n\n" + _align(self.summary())

    def profile(self, axes: "Axes | None" = None) -> "Axes":
        """A `plot.performance_profile` of the solvers that have an outcome for every case."""
        from .. import plot

        names = list(self.outcomes[DEFAULT])
        labels = [label for label in self.ranking if len(self.outcomes[label]) == len(names)]
        found = [self._costs_where_right(label) for label in labels]
        costs = np.array([[own.get(name, np.nan) for own in found] for name in names])
        coords = {"problem": np.array(names), "solver": np.array(labels)}
        study = Study(coords, {"right": np.isfinite(costs), self.cost: costs}, {})
        return plot.performance_profile(study, "solver", self.cost, axes=axes)


def _align(rows: Sequence[Sequence[Any]]) -> str:
    first, *others = (max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True))
    line = "  ".join([f"{{:<{first}}}", *(f"{{:>{width}}}" for width in others)])
    return "\n".join(line.format(*row) for row in rows)
