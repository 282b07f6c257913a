"""Measures of convergence speed to differentiate."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algebra import epsilon
from ..checks import require_range
from ..outcome import Solution
from ..scalars import Real, Scalar

BySteps = Float[Array, "*members steps"]

_SETBACK = 0.1  # the weight of a residual's excess over the lowest so far


def convergence_cost(solution: Solution, tol: Real) -> Scalar:
    """A smooth stand-in for the number of evaluations that a solve needs to reach `tol`.

    It is the area between `tol` and the lowest residual norm so far, on a log scale, over half
    the height of the first. For steady linear convergence that is the number of evaluations. A
    solve that has not reached `tol` pays for every step up to `max_steps`, in proportion to what
    is left. Rejected and non-finite steps count as no progress. The gradient holds the divisor
    fixed, or a worse start would seem to be a gain.

    Solve with `adjoint=scfjax.Unrolled()`, with `throw=False`, and to a tolerance no looser than
    `tol`.
    """
    require_range("tol", tol)
    norms = solution.history["residual_norm"]
    _, lowest = _heights(norms, tol)
    cost = 2 * _above_zero(lowest).sum(-1) / jnp.maximum(jax.lax.stop_gradient(lowest[..., 0]), 1)
    return jnp.where(jnp.isfinite(norms).any(axis=-1), cost, 2 * norms.shape[-1])


def convergence_area(solution: Solution, tol: Real, prices: BySteps | float) -> Scalar:
    """The area of `convergence_cost` for one solve, with each step as wide as its price.

    A residual above the lowest so far counts a little, or a solve that only diverges would have
    no slope. It is NaN if no residual is finite.
    """
    norms = solution.history["residual_norm"]
    latest, lowest = map(_above_zero, _heights(norms, tol))
    is_over = solution.converged & (jnp.arange(len(norms)) >= solution.stats["num_steps"])
    area = jnp.sum(prices * (lowest + _SETBACK * (latest - lowest)), where=~is_over)
    return jnp.where(jnp.isfinite(norms).any(), area, jnp.nan)


def _heights(norms: BySteps, tol: Real) -> tuple[BySteps, BySteps]:
    """log(norm/tol) at each step, and the lowest so far, which also stands in for a lacking one."""
    known = jnp.isfinite(norms)
    # The floor keeps the logarithm's slope finite at an exact solution.
    heights = jnp.log(jnp.maximum(jnp.where(known, norms, 1) / tol, epsilon(norms)))
    first = jnp.take_along_axis(heights, jnp.argmax(known, axis=-1, keepdims=True), axis=-1)
    lowest = jax.lax.cummin(jnp.where(known, heights, first), axis=norms.ndim - 1)
    return jnp.where(known, heights, lowest), lowest


def _above_zero(heights: BySteps) -> BySteps:
    """It meets zero with zero slope, so that a cost does not jump when a solve ends sooner."""
    return jnp.clip(heights, 0, 1) ** 2 / 2 + jnp.maximum(heights - 1, 0)
