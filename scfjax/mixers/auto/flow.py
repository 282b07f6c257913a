"""How `Auto` follows the flow dy/dt = residual, which slow simple mixing traces.

A secant step heads for any root, also against the flow. Shifting the Jacobian by μ turns it into
an implicit Euler step of duration 1/μ (pseudo-transient continuation), which leaves a repelling
point once μ exceeds the rate at which that repels.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...core.algebra import epsilon, matmul, real_dtype, sqrt, tree
from ...core.scalars import Count, Flag, Scalar
from ..anchor import Anchor
from .fit import Coefficients, Fit, pulls_back

# The shifts to try, in units of |ΔF|/|ΔX|. No rung is at 1, where G vanishes for a single mode.
_LADDER = np.append(0, 0.8 * 2.0 ** np.arange(-14, 8))
_SPANS = 2.0  # the longest shifted step over the distance that the history spans
_RELEASE = 0.3  # the least share of the last shift to keep, so that an escape is seen through
_NEGLIGIBLE = 2.0**-6  # a shift this low on the ladder need not be kept
_PATIENCE = 150  # shifted steps with no new `best` point; a rejected step counts as three
_RUNAWAY = 1e10  # the growth of the residual that counts as endless


class _Search(NamedTuple):
    rung: Count
    found: Coefficients
    going: Flag


def least_shift(fit: Fit, last: Scalar, wanted: Flag) -> tuple[Scalar, Coefficients]:
    """The least μ on the ladder whose predicted step, -ΔX γ, is not against the residual.

    If the step's direction attracts, only the unexplained residual can be against it, by chance.
    The lowest rung is always tried, for its `novel`. Mostly it is the only one.
    """
    unit = fit.gain
    shifts = unit * _LADDER.astype(unit.dtype)
    floor = jnp.where(wanted & (_RELEASE * last > _NEGLIGIBLE * unit), _RELEASE * last, 0)
    lowest = jnp.sum(shifts[:-1] < floor, dtype=jnp.int32)
    fixed, tried = tree.stop_gradient((fit, shifts))

    def try_rung(search: _Search) -> _Search:
        rung = search.rung
        gamma, novel = fixed.coefficients(tried[rung])
        forms = fixed.forms(gamma)
        against = (matmul(gamma, fixed.xr) > 0) & ~pulls_back(forms)
        too_long = (rung > 0) & (sqrt(forms[0]) > _SPANS * fixed.span)
        too_low = (rung < lowest) | wanted & (against | too_long) & (rung < len(_LADDER) - 1)
        found = Coefficients(gamma, jnp.where(rung == 0, novel, search.found.novel))
        return _Search(jnp.maximum(rung + too_low, lowest), found, too_low)

    zeros = jnp.zeros_like(fixed.xr)
    start = _Search(jnp.int32(0), Coefficients(zeros, zeros), jnp.array(True))
    end = jax.lax.while_loop(lambda search: search.going, try_rung, start)
    shift = shifts[end.rung]
    return shift, fit.with_derivatives(end.found, shift)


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
