"""What a study keeps of all that the user's `solve` returns."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..core.ensembles import masks_of
from ..core.outcome import RESULTS, Solution, first_result, result_code
from ..core.scalars import Flag

Found = tuple[dict[str, Any], dict[str, Any]]  # the data and the histories


def split_output(output: PyTree) -> tuple[Solution, dict[str, Array]]:
    """The one solution in what `solve` returned, and the arrays beside it by name."""
    parts = jax.tree.leaves_with_path(output, is_leaf=_is_solution)
    solutions = [part for _, part in parts if _is_solution(part)]
    if len(solutions) != 1:
        raise TypeError(
            "`solve` must return one solution, of scfjax or optimistix, so that a failure can be "
            "marked. Arrays to keep go beside it, as in `return sol, {'forces': forces}`. It "
            f"returned {len(solutions)} solutions, in a {type(output).__name__}."
        )
    arrays: dict[str, Array] = {}
    for path, part in parts:
        if not _is_solution(part):
            keys = (
                str(key.key) if hasattr(key, "key") else getattr(key, "name", "") for key in path
            )
            stem = name = "_".join(filter(None, keys)) or "output"
            while name in arrays:
                name = f"{stem}_{sum(other.startswith(stem) for other in arrays)}"
            arrays[name] = jnp.asarray(part)
    (solution,) = solutions
    return solution if isinstance(solution, Solution) else _from_optimistix(solution), arrays


def summarise(problem: Any, solution: Solution, arrays: dict[str, Array]) -> Found:
    """The verdict, the counts, the scalar properties, and any arrays with the masks of padding."""
    scalars = {
        name: value
        for name, value in (solution.stats | solution.properties).items()
        if eqx.is_array(value) and value.ndim == 0
    }
    is_right = verdict_of(problem, solution)
    verdict = {
        "converged": solution.converged,
        "right": solution.converged & (True if is_right is None else is_right),
        "result": result_code(solution.result),
    }
    masks = {f"{name}_mask": jnp.asarray(x) for name, x in masks_of(problem).items() if arrays}
    if taken := arrays.keys() & (verdict | masks | solution.stats).keys():
        raise ValueError(f"`solve` returns an array {min(taken)!r}, and that name is the study's.")
    return verdict | scalars | arrays | masks, solution.history


def verdict_of(problem: PyTree, solution: Solution) -> Flag | None:
    """That of the part of `problem` with a method `is_right`, if there is one."""
    parts = jax.tree.leaves(problem, is_leaf=lambda part: hasattr(part, "is_right"))
    return next((part.is_right(solution) for part in parts if hasattr(part, "is_right")), None)


def _is_solution(node: Any) -> bool:
    """Optimistix is slow to import, so its class goes by name."""
    is_foreign = type(node).__module__.startswith("optimistix") and hasattr(node, "result")
    return isinstance(node, Solution) or is_foreign


def _from_optimistix(solution: Any) -> Solution:
    from optimistix import RESULTS as THEIRS

    result = first_result(
        (solution.result == THEIRS.successful, RESULTS.converged),
        (solution.result == THEIRS.nonlinear_max_steps_reached, RESULTS.max_steps_reached),
        (solution.result == THEIRS.nonlinear_divergence, RESULTS.diverged),
        (solution.result == THEIRS.nonfinite, RESULTS.nonfinite),
        otherwise=RESULTS.stalled,
    )
    return Solution(solution.value, result, {}, solution.stats, None, {})
