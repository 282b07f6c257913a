"""The real counts of a solver, with a failure or a wrong state as the worst."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...core.algebra import epsilon, tree
from ...core.checks import num_bytes, require_choice
from ...core.outcome import Solution, result_code, result_names
from ..batches import WORKSPACE
from ..outputs import verdict_of
from .ensemble import Ensemble
from .parameters import ByName, Parameters

Counts = Float[np.ndarray, " problems"]  # infinite where a solve failed or found a wrong state
Count = str | Callable[[Solution], Any] | None

_SAME_ENERGY = 1e-6  # Hartree, unless the solves are less accurate


class _Outcome(NamedTuple):
    count: Any
    result: Any
    is_right: Any  # as far as the solve and the problem's own reference tell
    energy: Any  # to compare, or else
    value: Any  # this; neither if the problem has a reference
    tol: Any
    first_norm: Any
    steps: Any  # to the tolerance, without a stability analysis after that


class Judge:
    """Holds solvers against the given one, on the problems for validation.

    Attributes:
        given: The counts of the given solver.
        failures: The name of its result on each problem where it fails, by that problem's index.
        tol: The residual norm at which its solves typically end.
        height: log(first residual norm/`tol`), likewise.
        steps: Enough for three quarters of its solves to get there.
    """

    def __init__(
        self,
        solve: Callable[..., Solution],
        parameters: Parameters,
        problems: Sequence[Any],
        count: Count,
        memory_limit: float | None,
    ) -> None:
        def run(leaves: Any, problem: Any) -> Solution:
            return solve(problem, parameters.assemble(*leaves))

        def outcome(leaves: Any, problem: Any) -> _Outcome:
            return _outcome(problem, run(leaves, problem), count)

        def needs(problem: Any) -> float:
            leaves = parameters.values(parameters.start), parameters.rest
            return WORKSPACE * num_bytes((problem, eqx.filter_eval_shape(run, leaves, problem)))

        self._parameters, self._indices = parameters, range(len(problems))
        self._ensemble = Ensemble(problems, outcome, needs, len(problems), memory_limit)
        self._references = found = self._outcomes(parameters.start)
        self.given = self._counts(found)
        names = result_names(np.array([each.result for each in found])).tolist()
        self.failures = {
            i: names[i].replace("converged", "a wrong state")
            for i in np.flatnonzero(np.isinf(self.given)).tolist()
        }
        self.tol = max(float(np.median([each.tol for each in found])), 1e-30)
        first = np.median([each.first_norm for each in found])
        self.height = float(np.log(np.fmax(first / self.tol, np.e)))
        self.steps = int(np.quantile([each.steps for each in found], 0.75, method="higher"))

    def __call__(self, position: ByName) -> Counts:
        return self._counts(self._outcomes(position))

    def rank(self, counts: Counts) -> tuple[bool, int, float]:
        """Lower is better: no loss of a problem that was solved, few failures, a low total."""
        failed = np.isinf(counts)
        return bool(np.isfinite(self.given[failed]).any()), failed.sum(), counts[~failed].sum()

    def _outcomes(self, position: ByName) -> list[_Outcome]:
        leaves = self._parameters.values(position), self._parameters.rest
        return self._ensemble.map(leaves, self._indices)

    def _counts(self, outcomes: list[_Outcome]) -> Counts:
        pairs = zip(outcomes, self._references, strict=True)
        return np.array([a.count if _is_as_good(a, b) else np.inf for a, b in pairs], float)


def name_of_count(solution: Solution, count: Count) -> str:
    """FFTs by default where they are counted, since they include the preconditioner's work."""
    if not isinstance(count, str):
        return "num_ffts" if count is None and "num_ffts" in solution.stats else "num_evals"
    require_choice("count", count, solution.stats)
    return count


def _outcome(problem: Any, solution: Solution, count: Count) -> _Outcome:
    spent = count(solution) if callable(count) else solution.stats[name_of_count(solution, count)]
    is_right, energy, value = solution.converged, None, None
    if jnp.ndim(spent) > 0:
        raise ValueError(f"`count` must give one number, not an array of shape {jnp.shape(spent)}.")
    if (verdict := verdict_of(problem, solution)) is not None:
        is_right &= verdict
    else:
        energy = solution.properties.get("free_energy", solution.properties.get("energy"))
        value = solution.value if energy is None else None
    # A solve that stops by its energy ends above its `tol`.
    tol = getattr(getattr(solution.state, "stopping", solution.state), "tol", 0.0)
    tol = jnp.maximum(tol, jnp.where(solution.converged, solution.residual_norm, 0))
    norms = solution.history["residual_norm"]
    steps = jnp.where((norms <= tol).any(), jnp.argmax(norms <= tol) + 1, len(norms))
    first_norm = norms[jnp.argmax(jnp.isfinite(norms))]
    return _Outcome(
        spent, result_code(solution.result), is_right, energy, value, tol, first_norm, steps
    )


def _is_as_good(found: _Outcome, reference: _Outcome) -> bool:
    """Whether it has no higher an energy than the reference, or else the same fixed point."""
    if not (found.is_right and reference.is_right):
        return found.is_right
    tol = max(found.tol, reference.tol)
    if found.energy is not None:
        rounding = 100 * epsilon(found.energy) * abs(reference.energy)
        return found.energy <= reference.energy + max(tol, _SAME_ENERGY) + rounding
    if found.value is None:
        return True
    # A solution's error is its residual times an unknown condition number. So the line is drawn
    # halfway, on a log scale, between the residual and the size of the solution.
    difference = jax.tree.map(np.subtract, found.value, reference.value)
    size = max(_norm(reference.value), reference.first_norm, tol)
    return _norm(difference) <= 3 * np.sqrt(tol * size)


def _norm(value: Any) -> float:
    return np.sqrt(tree.total(jax.tree.map(lambda x: np.sum(abs(x) ** 2), value)))
