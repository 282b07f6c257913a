"""`Auto`, as a sequence of rules. docs/methods/mixer.md has the equations.

1. A step that overshoots or undershoots is tried again at another length (`backtracking.py`).
2. β follows the response to the last step, and a damped fit gives the next one (`fit.py`).
3. To reach an attracting point, the fit is shifted until its step follows the residual (`flow.py`).
4. After a step past the root, the next step is at most half as long.
5. A step across a zero that the flow cannot cross is undone once it matters (`orthant.py`).
6. Secants from an earlier map are kept while they fit (`../warm_start.py`).

Every rule compares like with like, so units matter only to the first step, and to the test for a
runaway, which takes the residual to be F(y) - y.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...core.algebra import divide, real_dtype, sqrt, tree
from ...core.checks import require_count
from ...core.scalars import Flag, Real, Scalar, number
from ..anchor import Anchor
from ..base import AbstractMixer
from ..secants import Secants
from ..space import Space, add
from ..warm_start import drop_misfits, note_first
from .backtracking import Retries, judge_trial
from .fit import Fit
from .flow import FlowMonitor, least_shift
from .orthant import Orthant
from .products import Recurrence, push_with_products

_FIRST_BETA = 0.6
_FIRST_STEP = 0.02  # the longest first step, relative to y; a longer one can ionise an atom
_PROGRESS = 0.8  # a step that leaves more of the residual than this has not helped


class _Memory(eqx.Module):
    secants: Secants
    anchor: Anchor
    beta: Scalar
    shift: Scalar
    extent: Scalar  # the longest distance that the history has ever spanned
    retries: Retries
    monitor: FlowMonitor
    orthant: Orthant
    recurrence: Recurrence

    @property
    def remark(self) -> str:
        if not self.monitor.abandoned:
            return ""
        return (
            " Slow mixing seemed to lead nowhere, so the search went on for any fixed point, and "
            "one that it finds may repel: see `scfjax.rightmost_eigenvalue`."
        )

    def forget(self, when: Flag) -> "_Memory":
        """The next point is then treated as the first."""
        return tree.replace(
            self,
            secants=self.secants.forget(when),
            anchor=self.anchor.forget(when),
            shift=jnp.where(when, 0, self.shift),
            extent=jnp.where(when, 0, self.extent),
        )


class Auto(AbstractMixer):
    """A mixer with nothing to tune. The history of a solve shows its β as `step_size`.

    Attributes:
        history: Past points to keep. Each takes two copies of y.
        attracting: Whether to end where slow simple mixing would. Otherwise any root will do, and
            the residual may have either sign. By default this is True in `fixed_point`, `ksdft`
            and GPAW, and False in `root_find` and a loop of your own. If simple mixing
            leads nowhere, `Auto` goes back to its best point and takes any root.
        first_beta: The largest β of the first step. Default: 0.6. A preconditioner that is close to
            the inverse Jacobian deserves 1.
    """

    history: int = eqx.field(default=20, static=True)
    attracting: bool | None = eqx.field(
        default=None, static=True, kw_only=True, metadata={"may_change": True}
    )
    _: dataclasses.KW_ONLY
    first_beta: Real | None = number(None, low=0)

    def __check_init__(self) -> None:
        require_count("history", self.history)
        if self.attracting not in (None, True, False):
            raise TypeError(f"`attracting` must be True, False or None, not {self.attracting!r}.")

    def for_map(self) -> "Auto":
        return tree.replace(self, attracting=self.attracting is None or self.attracting)

    def start(self, y: PyTree) -> tuple[_Memory, dict[str, Array]]:
        zero = jnp.zeros((), real_dtype(y))
        secants = Secants.empty(y, self.history, ("ff", "xf", "xx"))
        parts = Retries.none(zero.dtype), FlowMonitor.start(y), Orthant.around(y)
        recurrence = Recurrence.empty(self.history, zero.dtype)
        memory = _Memory(secants, Anchor.empty(y), zero, zero, zero, *parts, recurrence)
        return memory, {"step_size": zero}

    def carry_over(self, old: _Memory, fresh: _Memory) -> _Memory:
        secants = old.secants.carry_over(self.space(old.anchor.y), old.anchor)
        return tree.replace(fresh, secants=secants, beta=abs(old.beta), extent=old.extent)

    def propose(
        self, y: PyTree, residual: PyTree, memory: _Memory, precondition: Callable[[PyTree], PyTree]
    ) -> tuple[PyTree, _Memory, dict[str, Array]]:
        space, residual = self.space(y), precondition(residual)
        new = Anchor(y, residual, space.square(residual).sum())
        last = memory.anchor
        memory, taken_back = _review_carried(memory, new)
        trial = judge_trial(
            space, memory.anchor, new, memory.retries, memory.secants.ring.count == 0
        )
        memory = memory.forget(trial.stale)
        stays = trial.rejected | taken_back
        old, anchor = memory.anchor, new.unless(stays, last)
        take = old.exists & ~trial.rejected
        secants, xr, fr = push_with_products(
            memory.secants,
            memory.recurrence,
            space,
            trial.pair,
            (old, tree.replace(anchor, y=y)),
            take,
        )
        # With NaN products the point is of no use. Asking for them also puts this write after the
        # last read of the old y, which then needs no copy.
        anchor = tree.replace(anchor, y=tree.where(stays | jnp.isnan(xr.sum()), last.y, y))

        fit = Fit.of(secants, xr, fr, anchor.square, memory.extent)
        attracting = bool(self.attracting) & ~memory.monitor.abandoned
        if self.attracting:
            shift, (gamma, novel) = least_shift(fit, memory.shift, attracting)
        else:
            shift, (gamma, novel) = 0 * memory.shift, fit.coefficients(0.0)
        beta = jax.lax.cond(
            old.exists,
            lambda: fit.next_beta(novel, memory.beta),
            lambda: jnp.where(
                secants.ring.count > 0, memory.beta, _first_beta(space, anchor, self.first_beta)
            ),
        )
        beta = jnp.where(fit.residual_grows & ~attracting, -beta, beta)
        step = fit.step(gamma, shift, beta).at_most(_bracket_length(fit, old, beta))

        retry = add(anchor.y, trial.share, add(y, -1, anchor.y))
        y = tree.where(trial.rejected, retry, step.apply(secants, anchor))
        beta = jnp.where(trial.rejected, trial.share * memory.beta, beta)
        shift = jnp.where(trial.rejected, memory.shift, shift)
        recurrence = Recurrence(xr, fr, jnp.where(trial.rejected, 0, step.shares))
        parts = {
            "secants": note_first(secants, anchor, ~last.exists),
            "anchor": anchor,
            "extent": fit.extent,
            "recurrence": recurrence,
        }
        memory = tree.replace(memory, beta=beta, shift=shift, retries=trial.retries, **parts)
        if self.attracting:
            y, memory = _restart_if_flow_diverges(y, memory, trial.rejected)
            wanted = ~memory.monitor.abandoned & ~trial.rejected
            y, memory = _return_to_orthant(y, memory, old, wanted)
        return y, memory, {"step_size": beta}


def _review_carried(memory: _Memory, new: Anchor) -> tuple[_Memory, Flag]:
    """The memory to go on with, and whether the step to `new` is taken back.

    After a small move the extent still measures the map's curvature, and so it stays.
    """
    secants, afresh, taken_back = drop_misfits(memory.secants, memory.anchor, new)
    extent = jnp.where(afresh & ~memory.anchor.exists, 0, memory.extent)
    return tree.replace(memory.forget(afresh), secants=secants, extent=extent), taken_back


def _first_beta(space: Space, anchor: Anchor, most: Real | None) -> Scalar:
    most = _FIRST_BETA if most is None else most
    relative = sqrt(divide(space.square(anchor.y).sum(), anchor.square))
    return jnp.minimum(most, jnp.where(relative > 0, _FIRST_STEP * relative, 1))


def _bracket_length(fit: Fit, old: Anchor, beta: Scalar) -> Scalar:
    """The longest next step. If the last one went past the solution, that lies within it.

    Where the map saturates, as occupations do, a linear fit would swing from side to side.
    """
    points_back = beta * fit.xr[fit.newest] < 0
    crossed = old.exists & points_back & (fit.rr > _PROGRESS**2 * old.square)
    return jnp.where(crossed, fit.distances[fit.newest] / 2, jnp.inf)


def _return_to_orthant(
    y: PyTree, memory: _Memory, old: Anchor, wanted: Flag
) -> tuple[PyTree, _Memory]:
    """Start afresh from positive entries, if negative ones are running off."""
    orthant = memory.orthant.after(old, memory.anchor, wanted)
    y = tree.where(orthant.returned, orthant.way_back(memory.anchor.y), y)
    return y, tree.replace(memory, orthant=orthant).forget(orthant.returned)


def _restart_if_flow_diverges(y: PyTree, memory: _Memory, rejected: Flag) -> tuple[PyTree, _Memory]:
    """Start afresh from the best point, at the moment when the flow is given up."""
    monitor = memory.monitor.after(memory.anchor, memory.extent, memory.shift > 0, rejected)
    lost = monitor.abandoned & ~memory.monitor.abandoned
    return tree.where(lost, monitor.best, y), tree.replace(memory, monitor=monitor).forget(lost)
