"""How `Auto` follows the flow dy/dt = residual, which slow simple mixing traces.

A secant step heads for any root, also against the flow. Shifting the Jacobian by μ turns it into
an implicit Euler step of duration 1/μ (pseudo-transient continuation), which leaves a repelling
point once μ exceeds the rate at which that repels.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...core.algebra import divide, epsilon, matmul, real_dtype, sqrt, tree
from ...core.scalars import Count, Flag, Scalar
from ..anchor import Anchor
from .fit import Fit

# The shifts to try, in units of |ΔF|/|ΔX|. No rung is at 1, where G vanishes for a single mode.
_LADDER = np.append(0, 0.8 * 2.0 ** np.arange(-14, 8))
_SPANS = 2.0  # the longest shifted step over the distance that the history spans
_RELEASE = 0.3  # the least share of the last shift to keep, so that an escape is seen through
_NEGLIGIBLE = 2.0**-6  # a shift this low on the ladder need not be kept
_PATIENCE = 150  # shifted steps with no new `best` point; a rejected step counts as three
_RUNAWAY = 1e10  # the growth of the residual that counts as endless


def least_shift(fit: Fit, last: Scalar, wanted: Flag) -> Scalar:
    """The least μ on the ladder whose predicted step, -ΔX γ, is not against the residual.

    If the step's direction attracts, only the unexplained residual can be against it, by chance.
    """
    unit = sqrt(divide(jnp.trace(fit.ff), jnp.trace(fit.xx)))
    shifts = unit * _LADDER.astype(unit.dtype)
    floor = jnp.where(wanted & (_RELEASE * last > _NEGLIGIBLE * unit), _RELEASE * last, 0)
    fixed, tried = tree.stop_gradient((fit, shifts))

    def too_low(rung: Count) -> Flag:
        gamma = fixed.gamma(tried[rung])
        against = (matmul(gamma, fixed.xr) > 0) & ~fixed.pulls_back(gamma)
        too_long = (rung > 0) & (fixed.length(gamma) > _SPANS * fixed.span)
        return wanted & (against | too_long) & (rung < len(_LADDER) - 1)

    lowest = jnp.sum(shifts[:-1] < floor, dtype=jnp.int32)
    return shifts[jax.lax.while_loop(too_low, lambda rung: rung + 1, lowest)]


class FlowMonitor(eqx.Module):
    """Watches for a flow that leads to no fixed point: it runs away, or it circles."""

    best: PyTree  # the last point that halved the squared residual
    least: Scalar  # the squared residual there, or 0 before the first point
    first: Scalar  # the first squared residual, likewise
    setbacks: Count
    abandoned: Flag

    @classmethod
    def start(cls, y: PyTree) -> "FlowMonitor":
        zero = jnp.zeros((), real_dtype(y))
        return cls(y, zero, zero, jnp.int32(0), jnp.array(False))

    def after(self, point: Anchor, extent: Scalar, shifted: Flag, rejected: Flag) -> "FlowMonitor":
        first = jnp.where(self.first > 0, self.first, point.square)
        # Not much further out, the first residual is lost in the rounding of y.
        far = 0.01 / epsilon(extent)
        ran_away = (extent > far * sqrt(first)) | (point.square > min(far, _RUNAWAY) ** 2 * first)
        better = (self.least == 0) | (point.square < self.least / 2)
        setbacks = jnp.where(better, 0, self.setbacks + jnp.where(rejected, 3, shifted))
        best, least = tree.where(better, (point.y, point.square), (self.best, self.least))
        abandoned = self.abandoned | ran_away | (setbacks > _PATIENCE)
        return FlowMonitor(best, least, first, setbacks, abandoned)
