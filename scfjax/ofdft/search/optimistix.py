"""`Wolfe` as a search of optimistix's, and any of those as a search on the great circle."""

from typing import Any

import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import PyTree

from ...core.algebra import cast, epsilon, real_dtype, tree
from ...core.checks import require_instance
from ...core.scalars import Flag, Scalar
from .base import LARGEST_ANGLE, AbstractSearch, Trial
from .wolfe import Bracket, WolfeConditions, judge_trial


class Wolfe(WolfeConditions, optx.AbstractSearch):
    """Bracket and interpolate until the modified Wolfe conditions hold.

    Those are Eqs. 4.7 and 4.8 of Hung, Huang and Carter (2012). The slope at the accepted angle is
    also at most `c2` times the first in size, which conjugate gradients need. Where the energy
    change is lost in rounding, it is estimated from the slopes.

    The minimisers of optimistix take it too. Most of them have no gradient at a trial, and the
    slope there is then that of a parabola.

    Attributes:
        c1: The share of the predicted decrease that a step must achieve.
        c2: The share of the first slope that may remain.
        on: `"lagrangian"` or `"energy"`: whose gradient enters the conditions on the sphere.
    """

    def init(self, y: PyTree, f_info_struct: Any) -> tuple[Scalar, Bracket]:
        """The step size to try, and the bracket."""
        return jnp.ones((), real_dtype(y)), Bracket.empty(real_dtype(y))

    def step(
        self, first_step: Flag, y: PyTree, y_eval: PyTree, f_info: Any, f_eval_info: Any, state: Any
    ) -> tuple[Scalar, Flag, Any, tuple[Scalar, Bracket]]:
        """As for any `optimistix.AbstractSearch`."""
        size, bracket = state
        trial = _trial_on_line(size, jax.tree.map(jnp.subtract, y_eval, y), f_info, f_eval_info)
        wolfe, trial = cast((self, trial), size.dtype)
        size, accept, failed, bracket = judge_trial(wolfe, trial, bracket, jnp.inf)
        accept, failed = accept | first_step, failed & ~first_step
        state = tree.where(accept, self.init(y, f_info), (size, bracket))
        codes = optx.RESULTS
        result = codes.where(failed, codes.nonlinear_divergence, codes.successful)
        return state[0], accept, result, state


def _trial_on_line(size: Scalar, shift: PyTree, start: Any, end: Any) -> Trial:
    """From optimistix's `FunctionInfo` at the two ends of a step. Its size stands for the angle."""
    change, before = end.as_min() - start.as_min(), start.compute_grad_dot(shift).real
    noise = 50 * epsilon(change) * jnp.abs(start.as_min())
    if hasattr(end, "compute_grad_dot"):
        after = end.compute_grad_dot(shift).real
    else:
        after = jnp.where(jnp.abs(change) > noise, 2 * change - before, 0)
    usable = jnp.isfinite(change + after)
    chords = before, jnp.where(usable, after, 0)
    slopes = chords[0] / size, chords[1] / size
    return Trial(size, jnp.where(usable, change, jnp.inf), noise, slopes, chords, chords)


class OptimistixOnArc(AbstractSearch):
    """`search` sees the energy as a function of the one variable θ.

    The state is the step size on trial, and that of `search`, which outlives a direction.
    """

    search: optx.AbstractSearch

    def __check_init__(self) -> None:
        require_instance("search", self.search, optx.AbstractSearch, "ofdft.Wolfe()")

    def init(self, dtype: Any) -> tuple[Scalar, Any]:
        zero = jnp.zeros((), dtype)
        outline = jax.eval_shape(optx.FunctionInfo.EvalGrad, zero, zero)
        return zero + 1, cast(self.search.init(zero, outline), dtype)

    def step(self, trial: Trial, state: Any) -> tuple[Scalar, Flag, Flag, tuple[Scalar, Any]]:
        zero, is_first = jnp.zeros_like(trial.angle), trial.angle == 0
        tried, own = tree.where(is_first, self.init(zero.dtype), state)
        start = optx.FunctionInfo.EvalGrad(zero, trial.slopes[0])
        end = optx.FunctionInfo.EvalGrad(trial.reliable_change, trial.slopes[1])
        size, accept, result, own = self.search.step(is_first, zero, trial.angle, start, end, own)
        size, own = jnp.asarray(size, zero.dtype), cast(own, zero.dtype)
        angle = jnp.minimum(trial.angle * size / tried, LARGEST_ANGLE)
        return angle, accept, ~accept & (result != optx.RESULTS.successful), (size, own)

    def restart(self, state: Any, dtype: Any) -> tuple[Scalar, Any]:
        return state[0], state
