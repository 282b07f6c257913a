"""The outcome of a solve."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..algebra import tree
from ..scalars import Flag, Scalar, is_traced
from .results import RESULTS, CheckpointError, ConvergenceError, result_code

# On while a study traces a member. It is part of jit's cache key, so it reaches no other solve.
never_throw = jax.make_user_context(False)
WITHOUT_THROWING = "; `throw=False` returns it instead"


class Solution(eqx.Module):
    """What every solver returns.

    Attributes:
        value: The solution, or the best iterate if the solve failed.
        result: One of `RESULTS`.
        history: One array for each metric, with an entry for each step. The arrays have
            length `max_steps`, and are NaN beyond `stats["num_steps"]`.
        stats: Counts, among them `"num_steps"` and `"num_evals"`.
        state: The solver's last state.
        residual_norm: The quantity that `tol` bounds, at `value`.
        properties: What the family knows about `value`, such as `energy`. Each entry can be
            read as an attribute, `sol.energy`, and the family's own `Solution` gives its type.
    """

    value: PyTree
    result: RESULTS
    history: dict[str, Array]
    stats: dict[str, Array]
    state: Any
    properties: dict[str, Any]
    if TYPE_CHECKING:
        residual_norm: Scalar = eqx.field(init=False)

    @classmethod
    def of(cls, other: "Solution", **changes: Any) -> Self:
        """`other` as this kind of solution. Changes that name no field are properties."""
        fields: Any = {name: changes.pop(name, old) for name, old in vars(other).items()}
        fields["properties"] = other.properties | changes
        return cls(**fields)

    @property
    def converged(self) -> Flag:
        if isinstance(code := result_code(self.result), np.ndarray):  # so nothing is compiled
            return code == result_code(RESULTS.converged)
        return self.result == RESULTS.converged

    @property
    def message(self) -> str:
        """The result in words, with what to try if it is a failure."""
        return str(RESULTS[self.result]) + getattr(self.state, "remark", "")

    def __getattr__(self, name: str) -> Any:
        properties = vars(self).get("properties", {})
        if name in properties:
            return properties[name]
        raise AttributeError(f"This Solution has no `{name}`. Its properties: {list(properties)}.")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *vars(self).get("properties", {})]

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.converged) > 0:
            return f"Solution(converged={self.converged}, properties={list(self.properties)})"
        shown = {name: self.properties[name] for name in self.properties.keys() & {"energy"}}
        shown |= {"residual_norm": self.residual_norm, **self.stats}
        listed = ", ".join(f"{name}={np.asarray(x).item():.10g}" for name, x in shown.items())
        return f"Solution(converged={bool(self.converged)}, {listed})"


S = TypeVar("S", bound=Solution)


def finish(solution: S, throw: bool, advice: Callable[[S], str] | None = None) -> S:
    """Raise on failure if asked to: a `ConvergenceError`, or under a trace a runtime error.

    `advice` adds to the message of the former. Another problem's checkpoint is no failure to
    converge but bad input, which raises wherever it can.
    """
    throw = throw and not never_throw.value
    if is_traced(solution.result):
        return _with_check(solution) if throw else solution
    code = result_code(solution.result).item()
    if code == result_code(RESULTS.another_problem):
        raise CheckpointError(RESULTS[RESULTS.another_problem])
    if throw and code != result_code(RESULTS.converged):
        solution = tree.stop_gradient(solution)
        raise ConvergenceError(
            f"{solution.message}{advice(solution) if advice else ''} "
            f"(Residual norm {float(solution.residual_norm):.2e} after "
            f"{int(solution.stats['num_evals'])} evaluations. The best iterate is in this "
            f"error's `solution`{WITHOUT_THROWING}.)",
            solution,
        )
    return solution


@eqx.filter_jit
def _with_check(solution: S) -> S:
    """Under jit, a check runs only if something that is used depends on it.

    So each output is multiplied by a 1 that carries the check. Its derivative then does too.
    """
    one = solution.result.error_if(jnp.array(True), ~solution.converged)

    def attach_check(leaf: Any) -> Any:
        is_number = eqx.is_array(leaf) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return leaf * one.astype(leaf.dtype) if is_number else leaf

    return jax.tree.map(attach_check, solution)
