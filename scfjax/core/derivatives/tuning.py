"""A measure of convergence speed to differentiate."""

import jax
import jax.numpy as jnp

from ..algebra import epsilon
from ..checks import require_range
from ..outcome import Solution
from ..scalars import Real, Scalar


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
    known = jnp.isfinite(norms)
    # The floor keeps the logarithm's slope finite at an exact solution.
    heights = jnp.log(jnp.maximum(jnp.where(known, norms, 1) / tol, epsilon(norms)))
    first = jnp.take_along_axis(heights, jnp.argmax(known, axis=-1, keepdims=True), axis=-1)
    lowest = jax.lax.cummin(jnp.where(known, heights, first), axis=norms.ndim - 1)
    # Zero below `tol` with zero slope there, so the cost does not jump when a solve ends sooner.
    ramp = jnp.clip(lowest, 0, 1)
    area = jnp.sum(ramp**2 / 2 + jnp.maximum(lowest - 1, 0), axis=-1)
    cost = 2 * area / jnp.maximum(jax.lax.stop_gradient(first[..., 0]), 1)
    return jnp.where(known.any(axis=-1), cost, 2 * norms.shape[-1])
