"""Run solvers on a suite, and judge each result by its case's reference."""

import functools
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from ..core.loop import use_disk_cache
from ..studies import Study, study
from .scores import Outcome, Score
from .suite import Case, Suite, load, read_data

Outcomes = dict[str, dict[str, Outcome]]


def score(
    solvers: Any,
    suite: str,
    *,
    quick: bool = False,
    only: Sequence[str] | None = None,
    **options: Any,
) -> Score:
    """Run solvers on a suite, in float64, and rank them beside its stored baselines.

    Args:
        solvers: A solver of the suite's family, or a function of the problem that returns one. On
            the maps, also any code as a function `code(residual, y0)` of NumPy vectors. For
            several, a dictionary by labels; an empty one gives the baselines alone.
        suite: `"maps"`, `"solids"`, `"molecules"` or `"orbital_free"`.
        quick: Run only the quick tier, which has cases of every kind.
        only: The names or the kinds of the cases to run.
        **options: Those of `study`: `checkpoint`, `progress`, `devices` and `memory_limit`.
    """
    inspect.signature(study).bind(None, None, None, **options)
    chosen = load(suite)
    cases = chosen.select(quick, only)
    baselines = _read_baselines(suite, cases)
    if not isinstance(solvers, Mapping):
        solvers = {getattr(solvers, "__name__", type(solvers).__name__): solvers}
    solvers = {f"{x}{', yours' * (x in baselines)}": solver for x, solver in solvers.items()}
    outside = {x: code for x, code in solvers.items() if suite == "maps" and _takes_two(code)}
    ours = {label: solver for label, solver in solvers.items() if label not in outside}
    for solver in ours.values():
        if not _is_factory(solver):
            _require_family(solver, chosen)

    with jax.enable_x64(True), use_disk_cache():
        results, outcomes = _run_study(ours, chosen, cases, options) if ours else (None, {})
        for label, code in outside.items():
            from .outside import run_outside  # which imports the maps

            outcomes[label] = {name: run_outside(code, case) for name, case in cases.items()}
    return Score(outcomes | baselines, chosen.cost, results)


def _run_study(
    solvers: dict[str, Any], suite: Suite, cases: dict[str, Case], options: dict[str, Any]
) -> tuple[Study, Outcomes]:
    problems = {name: case.problem() for name, case in cases.items()}
    results = study(functools.partial(_solve, suite), problems, {"solver": solvers}, **options)
    outcomes: Outcomes = {label: {} for label in solvers}
    for i, (name, case) in enumerate(cases.items()):
        for j, label in enumerate(solvers):
            found = (results[key][i, j] for key in ("converged", "answer", suite.cost))
            outcomes[label][name] = Outcome.of(case, *found)
            results["right"][i, j] = outcomes[label][name].verdict == "right"
    return results, outcomes


def _solve(suite: Suite, problem: Any, solver: Any) -> Any:
    if _is_factory(solver):
        _require_family(solver := solver(problem), suite)
    solution = suite.solve(problem, solver)
    return solution, {"answer": suite.answer(solution)}


def _read_baselines(suite: str, cases: dict[str, Case]) -> Outcomes:
    """An outside code may have an outcome for only some of the cases."""
    baselines = {
        label: {name: Outcome(*stored["cases"][name]) for name in cases if name in stored["cases"]}
        for label, stored in read_data(f"{suite}_baselines").items()
    }
    return {label: outcomes for label, outcomes in baselines.items() if outcomes}


def _is_factory(solver: Any) -> bool:
    return _binds(solver, 1)


def _takes_two(code: Any) -> bool:
    return _binds(code, 2) and not _binds(code, 1)


def _binds(function: Any, count: int) -> bool:
    """Whether it is a function that can be called with that many arguments."""
    try:
        inspect.signature(function).bind(*[None] * count)
    except (TypeError, ValueError):
        return False
    return not isinstance(function, type)


def _require_family(solver: Any, suite: Suite) -> None:
    if not isinstance(solver, suite.family):
        kind = type(solver)
        given = f"the class {solver.__name__}" if isinstance(solver, type) else None
        raise TypeError(
            f"This suite takes {suite.example}. It also takes a function of the problem alone that "
            f"returns a solver, and a dictionary of solvers. It got "
            f"{given or f'a {kind.__module__}.{kind.__name__}'}."
        )
