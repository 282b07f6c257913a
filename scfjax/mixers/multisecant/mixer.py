"""The options and the step of Fang and Saad's two classes."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, PyTree

from ...core.algebra import real_dtype, tree
from ...core.checks import require_choice, require_count, require_instance
from ...core.scalars import Count, Flag, Real, number
from ..anchor import Anchor
from ..base import AbstractMixer, require_beta
from ..inverse_jacobian import Coefficients
from ..least_squares import RankRevealingQR
from ..secants import Secants
from ..space import Space
from ..warm_start import review_carried
from .closed_forms import BackSubstitution, LeastSquares, Projection
from .groups import GroupByGroup
from .updates import UPDATES, AbstractUpdate, TypeTwo


class _Memory(eqx.Module):
    secants: Secants
    anchor: Anchor
    coefficients: Coefficients | None  # of the inverse Jacobian from the oldest `absorbed` groups
    absorbed: Count
    steps: Count
    probing: Flag  # whether the input now being evaluated is a probe, not an iterate


class AbstractMultisecant(AbstractMixer):
    """The options and the update that the two classes share.

    When the history is full, the oldest group is dropped, and the inverse Jacobian is what the
    remaining groups alone would give. A single group slides by one pair at a time.

    Attributes:
        beta: The mixing parameter: the inverse Jacobian starts as -β.
        history: Secant pairs to keep, rounded up to whole groups. Each takes two copies of y.
        group_size: Secant equations imposed at once: 1 for Broyden's family, or None for all of
            them, which is Anderson's. The group that is still filling takes part too. A size
            above `history` counts as `history`.
        update: `"I"` changes the Jacobian least and `"II"` its inverse. `"hybrid-I"` and
            `"hybrid-II"` choose for each group by Eq. 40, and take the named type for the first.
            `"column-I"` and `"column-II"` change one column for each pair (Martínez, 1984 and
            1992), and keep a third copy of y for it.
        restart: Forget the history and go back to the last iterate if the residual grows by
            more than 1/`restart`, or is not finite (section 4.3). With 0, only for the latter.
        least_squares: The Lineax solver for the small systems, which are often singular.
        period: Extrapolate only in every `period`-th step, and mix simply in between.
    """

    beta: Real = number(0.5)
    history: int = eqx.field(default=20, static=True)
    group_size: int | None = eqx.field(default=1, static=True)
    update: str = eqx.field(default="II", static=True)
    restart: Real = number(0.1, low=0, high=1, closed=True)
    least_squares: lx.AbstractLinearSolver = eqx.field(default_factory=RankRevealingQR)
    period: int = eqx.field(default=1, static=True)
    probes: ClassVar[bool]

    def __check_init__(self) -> None:
        require_beta(self.beta)
        require_count("history", self.history)
        require_count("period", self.period)
        if self.group_size is not None:
            require_count("group_size", self.group_size)
        require_choice("update", self.update, UPDATES)
        kind = lx.AbstractLinearSolver
        require_instance("least_squares", self.least_squares, kind, "mixers.TruncatedSVD()")

    @property
    def _group(self) -> int:
        return min(self.group_size or self.history, self.history)

    @property
    def _update(self) -> AbstractUpdate:
        """A single group has no earlier one to choose a hybrid's type by."""
        name = self.update.removeprefix("hybrid-") if self._group == self.history else self.update
        return UPDATES[name](self.least_squares)

    @property
    def _fit(self) -> BackSubstitution | LeastSquares | Projection | GroupByGroup:
        """The way to γ. The last always holds, and the others are its quicker special cases."""
        update, solver = self._update, self.least_squares
        if isinstance(update, TypeTwo) and self._group == 1:
            return BackSubstitution(solver)
        if self._group == self.history:
            return (
                LeastSquares(solver)
                if isinstance(update, TypeTwo)
                else Projection(solver, update.tests)
            )
        return GroupByGroup(update, self.beta, self._group)

    def start(self, y: PyTree) -> tuple[_Memory, dict[str, Array]]:
        size, fit, zero = -(-self.history // self._group) * self._group, self._fit, jnp.int32(0)
        secants = Secants.empty(y, size, self._update.grams)
        coefficients = fit.empty(secants, real_dtype(y)) if isinstance(fit, GroupByGroup) else None
        memory = _Memory(secants, Anchor.empty(y), coefficients, zero, zero, jnp.array(False))
        return memory, {"history_size": zero}

    def carry_over(self, old: _Memory, fresh: _Memory) -> _Memory:
        space, tests = self.space(old.anchor.y), self._update.own_tests
        return tree.replace(fresh, secants=old.secants.carry_over(space, old.anchor, tests))

    def propose(
        self, y: PyTree, residual: PyTree, memory: _Memory, precondition: Callable[[PyTree], PyTree]
    ) -> tuple[PyTree, _Memory, dict[str, Array]]:
        space, residual, fit = self.space(y), precondition(residual), self._fit
        memory = self._learn(space, Anchor(y, residual, space.square(residual).sum()), memory)
        secants, anchor = memory.secants, memory.anchor
        if isinstance(fit, GroupByGroup):
            assert memory.coefficients is not None
            gamma, carried, absorbed = fit(
                secants, space, anchor.residual, memory.coefficients, memory.absorbed
            )
            memory = tree.replace(memory, coefficients=carried, absorbed=absorbed)
        else:
            gamma = fit(secants, space, anchor.residual)
        gamma = jnp.where(memory.steps % self.period == 0, gamma, 0)
        y = secants.mix(anchor.y, anchor.residual, gamma, self.beta)
        return y, memory, {"history_size": secants.ring.count}

    def _learn(self, space: Space, new: Anchor, memory: _Memory) -> _Memory:
        """Store an evaluation's pair, or restart if its residual has grown too much."""
        secants, new, afresh = review_carried(memory.secants, memory.anchor, new)
        old, ring = memory.anchor.forget(afresh), secants.ring
        shrank = ring.count < memory.secants.ring.count
        # With no history, a restart would only repeat the step that has just been taken.
        calm = (self.restart**2 * new.square <= old.square) | (ring.count == 0)
        restart = old.exists & ~calm
        take = old.exists & calm & (memory.probing if self.probes else True)
        full = take & (ring.count == ring.size)
        if memory.coefficients is not None:
            ring = ring.keep_newest(ring.count - full * self._group)
        pair = old.pair(new)
        secants = tree.replace(secants, ring=ring.forget(restart))
        return _Memory(
            secants.push(space, pair | self._update.own_tests(pair), take),
            new.unless(restart | memory.probing & ~afresh, old),
            memory.coefficients,
            jnp.where(full | restart | shrank, 0, memory.absorbed),
            memory.steps + 1,
            restart | afresh | ~memory.probing if self.probes else jnp.array(False),
        )


class Multisecant(AbstractMultisecant):
    """The Broyden-like class (section 3.3): one secant pair from each step."""

    probes: ClassVar[bool] = False


class EirolaNevanlinna(AbstractMultisecant):
    """The Eirola-Nevanlinna-like class (section 3.4): a probe, an update, then the step.

    Probe and step are one `step` and one evaluation each, so a history lasts twice as long.
    """

    probes: ClassVar[bool] = True


def Anderson(beta: Real = 0.5, history: int = 20, **options: Any) -> Multisecant:
    """Anderson mixing, also known as Pulay mixing or DIIS. `update="I"` gives type I."""
    return Multisecant(beta, history, group_size=None, **options)


def Broyden1(beta: Real = 0.5, history: int = 20, **options: Any) -> Multisecant:
    """Broyden's first, or "good", method."""
    return Multisecant(beta, history, group_size=1, update="I", **options)


def Broyden2(beta: Real = 0.5, history: int = 20, **options: Any) -> Multisecant:
    """Broyden's second, or "bad", method."""
    return Multisecant(beta, history, group_size=1, update="II", **options)


def PeriodicPulay(
    beta: Real = 0.5, history: int = 20, period: int = 3, **options: Any
) -> Multisecant:
    """Simple mixing, with an Anderson step every `period` (Banerjee and others, 2016)."""
    return Multisecant(beta, history, group_size=None, period=period, **options)
