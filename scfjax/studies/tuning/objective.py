"""The gradient of a smooth cost through unrolled solves."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...core.algebra import tree
from ...core.checks import num_bytes
from ...core.derivatives import Unrolled
from ...core.derivatives.tuning import convergence_area
from ...core.outcome import Solution
from ...core.scalars import Scalar
from ..batches import WORKSPACE
from .ensemble import Ensemble
from .judging import Count, Judge, name_of_count
from .parameters import ByName, Parameters

_OUTLIER = 2  # times the median norm, to which a member's gradient is cut


class Slope(NamedTuple):
    """The mean over some problems. `norms` are those of their own gradients, before any cut."""

    cost: float
    gradient: ByName
    norms: np.ndarray


class Objective:
    """The cost of the training problems, in units of the count."""

    def __init__(
        self,
        solve: Callable[..., Solution],
        parameters: Parameters,
        problems: Sequence[Any],
        judge: Judge,
        count: Count,
        steps: int,
        batch_size: int,
        memory_limit: float | None,
    ) -> None:
        def run(values: ByName, rest: Any, problem: Any) -> Solution:
            solver = _without_stability_analysis(parameters.assemble(values, rest))
            return solve(problem, solver, max_steps=steps, adjoint=Unrolled())

        def area(values: ByName, rest: Any, tol: Scalar, problem: Any) -> Scalar:
            solution = run(values, rest, problem)
            return convergence_area(solution, tol, _prices(solution, count))

        def needs(problem: Any) -> float:
            values = parameters.values(parameters.start)
            solution = eqx.filter_eval_shape(run, values, parameters.rest, problem)
            kept = 2 * math.sqrt(steps) * num_bytes(solution.state)
            return 2 * WORKSPACE * num_bytes((problem, solution)) + kept

        def area_and_slope(shared: Any, problem: Any) -> tuple[Scalar, ByName]:
            return jax.value_and_grad(area)(*shared, problem)

        self._ensemble = Ensemble(problems, area_and_slope, needs, batch_size, memory_limit)
        # One divisor for all rounds: the solve's own first height would hide a better start.
        self._parameters, self._tol, self._scale = parameters, judge.tol, 2 / judge.height

    def __call__(self, position: ByName, members: Sequence[int], earlier: np.ndarray) -> Slope:
        """A solver's progress is rough in its settings, so no member may outvote the others.

        A gradient that is not finite is left out. One that is far longer than the others, and
        than the `earlier` norms, is cut.
        """
        parameters = self._parameters
        shared = parameters.values(position), parameters.rest, np.asarray(self._tol)
        areas, slopes = zip(*self._ensemble.map(shared, members), strict=True)
        with np.errstate(all="ignore"):
            slopes = [parameters.pull_back(slope, position) for slope in slopes]
            norms = np.sqrt([sum(np.sum(x**2) for x in slope.values()) for slope in slopes])
        norms = np.where(np.isfinite(areas), norms, np.nan)
        known = [x for x in (*earlier, *norms) if 0 < x < np.inf] or [0.0]
        limit = _OUTLIER * np.quantile(known, 0.5, method="lower")
        gradient = jax.tree.map(np.zeros_like, position)
        for slope, norm in zip(slopes, norms, strict=True):
            if 0 < norm < np.inf:
                weight = self._scale * min(limit / norm, 1) / len(slopes)
                gradient = {name: x + weight * slope[name] for name, x in gradient.items()}
        cost = np.mean([area for area in areas if np.isfinite(area)] or [np.inf])
        return Slope(self._scale * float(cost), gradient, norms)


def _without_stability_analysis(solver: PyTree) -> PyTree:
    """It follows convergence, so it adds nothing to the cost, and it is slow to compile."""

    def checks(node: Any) -> bool:
        return isinstance(node, eqx.Module) and vars(node).get("check_stability") is True

    def simplify(node: Any) -> Any:
        return tree.replace(node, check_stability=False) if checks(node) else node

    return jax.tree.map(simplify, solver, is_leaf=checks)


def _prices(solution: Solution, count: Count) -> Any:
    """What each step adds to the count. Those that were not taken cost as much as the mean."""
    totals = solution.history.get(name_of_count(solution, count))
    if totals is None:
        return 1.0
    prices = jnp.diff(jax.lax.stop_gradient(totals), prepend=0)
    return jnp.where(jnp.isfinite(prices), prices, jnp.nanmean(prices))
