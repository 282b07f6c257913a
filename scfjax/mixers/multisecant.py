"""The Broyden-like and Eirola-Nevanlinna-like classes of Fang and Saad (2009)."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, PyTree

from ..core.algebra import matmul, real_dtype, tree
from ..core.checks import require_choice, require_count, require_instance, require_range
from ..core.control import while_loop
from ..core.scalars import Count, Flag, Real, number
from .anchor import Anchor
from .base import AbstractMixer, require_beta
from .factor import accurate_factor, gram_factor, inverse_lengths
from .inverse_jacobian import Coefficients, Slots, TestVectors, absorb
from .least_squares import RankRevealingQR, solve_least_squares
from .secants import Secants
from .space import Space

_TESTS = {
    "I": "x",
    "II": "f",
    "hybrid-I": "fx",
    "hybrid-II": "fx",
    "column-I": "u",
    "column-II": "u",
}


class _Memory(eqx.Module):
    secants: Secants
    anchor: Anchor
    coefficients: Coefficients | None  # C, from the oldest `absorbed` groups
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
            them, which is Anderson's. The group that is still filling takes part too.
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
    restart: Real = number(0.1)
    least_squares: lx.AbstractLinearSolver = eqx.field(default_factory=RankRevealingQR)
    period: int = eqx.field(default=1, static=True)
    probes: ClassVar[bool]

    def __check_init__(self) -> None:
        require_beta(self.beta)
        require_count("history", self.history)
        require_count("period", self.period)
        if self.group_size is not None:
            require_count("group_size", self.group_size)
        require_choice("update", self.update, _TESTS)
        require_range("restart", self.restart, 0, 1, closed=True)
        kind = lx.AbstractLinearSolver
        require_instance("least_squares", self.least_squares, kind, "mixers.TruncatedSVD()")

    @property
    def _group(self) -> int:
        return min(self.group_size or self.history, self.history)

    @property
    def _update(self) -> str:
        """A single group has no earlier one to choose a hybrid's type by."""
        return self.update.removeprefix("hybrid-") if self._group == self.history else self.update

    @property
    def _tests(self) -> TestVectors:
        return TestVectors(_TESTS[self._update])

    def start(self, y: PyTree) -> tuple[_Memory, dict[str, Array]]:
        size, tests = -(-self.history // self._group) * self._group, self._tests
        grams = tests.grams(type_one=self._update not in ("II", "column-II"))
        zero, dtype = jnp.int32(0), real_dtype(y)
        shape = (size, len(tests.names) * size)
        closed_form = size == self._group or (self._group == 1 and self._update == "II")
        coefficients = None if closed_form else jnp.zeros(shape, dtype)
        secants = Secants.empty(y, size, grams)
        memory = _Memory(secants, Anchor.empty(y), coefficients, zero, zero, jnp.array(False))
        return memory, {"history_size": zero}

    def propose(
        self, y: PyTree, residual: PyTree, memory: _Memory, precondition: Callable[[PyTree], PyTree]
    ) -> tuple[PyTree, _Memory, dict[str, Array]]:
        space, old, secants = self.space(y), memory.anchor, memory.secants
        residual = precondition(residual)
        new = Anchor(y, residual, space.square(residual).sum())
        # With no history, a restart would only repeat the step that has just been taken.
        calm = (self.restart**2 * new.square <= old.square) | (secants.ring.count == 0)
        restart = old.exists & ~calm
        take = old.exists & calm & (memory.probing if self.probes else True)
        anchor = new.unless(restart | memory.probing, old)

        pair = old.pair(new)
        if "u" in secants.ring.rows:
            pair["u"] = _largest_entry(pair["x" if self._update == "column-I" else "f"])
        full = take & (secants.ring.count == secants.ring.size)
        ring = secants.ring
        if memory.coefficients is not None:
            ring = ring.keep_newest(ring.count - full * self._group)
        secants = Secants(ring.forget(restart), secants.grams).push(space, pair, take)
        memory = _Memory(
            secants,
            anchor,
            memory.coefficients,
            jnp.where(full | restart, 0, memory.absorbed),
            memory.steps + 1,
            jnp.array(False) if not self.probes else restart | ~memory.probing,
        )
        gamma, memory = self._extrapolate(space, memory)
        gamma = jnp.where(memory.steps % self.period == 0, gamma, 0)
        y = secants.mix(anchor.y, anchor.residual, gamma, self.beta)
        return y, memory, {"history_size": secants.ring.count}

    def _extrapolate(self, space: Space, memory: _Memory) -> tuple[Array, _Memory]:
        """γ for the anchor's residual."""
        secants, tests, dual = memory.secants, self._tests, space.dual(memory.anchor.residual)
        if self._group == 1 and self._update == "II":
            return self._back_substitute(secants, secants.against(space, "f", dual)), memory
        if memory.coefficients is None and self._update == "II":
            factor, projected, scales = accurate_factor(secants, space, dual)
            return scales * solve_least_squares(self.least_squares, factor, projected), memory
        tested = tests.of_vector(secants, space, dual)
        if memory.coefficients is None:
            return self._solve_general(tests.of_changes(secants), tested), memory

        def with_group(index: Count, coefficients: Coefficients) -> tuple[Slots, Array, Array]:
            first = secants.ring.head - secants.ring.count + index * self._group
            slots = (first + jnp.arange(self._group, dtype=jnp.int32)) % secants.ring.size
            changes = tests.of_changes(secants)[:, slots]
            return slots, changes, self._duals(secants, index, slots, changes, coefficients)

        def close(carry: Any) -> Any:
            index, coefficients = carry
            return index + 1, absorb(coefficients, *with_group(index, coefficients))

        # Groups before the newest are final. Normally at most one is new; after a drop, all are.
        newest = jnp.maximum(secants.ring.count - 1, 0) // self._group
        start = memory.absorbed, jnp.where(memory.absorbed == 0, 0, memory.coefficients)
        limit = secants.ring.size // self._group
        absorbed, coefficients = while_loop(lambda carry: carry[0] < newest, close, start, limit)
        slots, changes, duals = with_group(newest, coefficients)
        own = matmul(duals, tested)
        gamma = matmul(coefficients, tested - matmul(changes, own)).at[slots].add(own)
        return gamma, tree.replace(memory, coefficients=coefficients, absorbed=absorbed)

    def _back_substitute(self, secants: Secants, tested: Array) -> Array:
        """Broyden's second method: from the newest pair back, each fits what the newer ones left.

        So γ solves a triangle of ΔFᵀΔF, and a dropped pair needs no rebuilding.
        """
        gram, one = secants.gram("ff"), jnp.ones((1, 1), tested.dtype)
        pivots = jnp.diag(gram) / solve_least_squares(self.least_squares, one, one[0])
        matrix = jnp.where(
            jnp.eye(secants.ring.size, dtype=bool), jnp.where(pivots > 0, pivots, 1), gram
        )
        # The ring's slots before its head are newer than all those after it.
        newer = jnp.arange(secants.ring.size) < secants.ring.head
        first = solve_triangular(matrix.T, jnp.where(newer, tested, 0))
        rest = jnp.where(newer, 0, tested - matmul(matrix, first))
        return jnp.where(newer, first, solve_triangular(matrix.T, rest))

    def _duals(
        self, secants: Secants, index: Count, slots: Slots, changes: Array, coefficients: Array
    ) -> Array:
        """Vᵀ for one group, in the coordinates of the test vectors (Eq. 33 and Table I)."""
        tests, update = self._tests, self._update

        def second() -> Array:
            picked, gram = tests.pick(secants, 0, slots), changes[slots]
            if update == "column-II":
                return self._solve_general(gram, picked)
            scales = inverse_lengths(gram)[:, None]
            return scales * solve_least_squares(
                self.least_squares, *gram_factor(scales * gram * scales.T, scales * picked)
            )

        if update in ("II", "column-II"):
            return second()
        rows = tests.through_inverse(secants, slots, coefficients, self.beta)
        matrix = matmul(rows, changes)
        first = self._solve_general(matrix, rows)
        if not update.startswith("hybrid"):
            return first
        # Eq. 40, against as many of the previous group's latest pairs as this group has.
        present = secants.ring.used[slots]
        earlier = (slots - jnp.sum(present)) % secants.ring.size
        ff, xx = (secants.gram(name)[slots] for name in ("ff", "xx"))
        error_second = jnp.sum((ff[:, earlier] * present) ** 2) * jnp.sum(matrix**2)
        error_first = jnp.sum((xx[:, earlier] * present) ** 2) * jnp.sum(ff[:, slots] ** 2)
        use_second = jnp.where(index == 0, update == "hybrid-II", error_second < error_first)
        return jnp.where(use_second, second(), first)

    def _solve_general(self, matrix: Array, rhs: Array) -> Array:
        """matrix⁺ rhs, with rows and columns balanced, since secants shrink by many decades."""
        rows = columns = jnp.ones_like(matrix[0])
        size = jax.lax.stop_gradient(jnp.abs(matrix))
        for _ in range(4 if matrix.size > 1 else 1):
            balanced = rows[:, None] * size * columns
            rows, columns = (
                scales * inverse_lengths(jnp.diag(balanced.max(axis)))
                for scales, axis in ((rows, 1), (columns, 0))
            )
        solution = solve_least_squares(
            self.least_squares, rows[:, None] * matrix * columns, (rows * rhs.T).T
        )
        return (columns * solution.T).T


def _largest_entry(vector: PyTree) -> PyTree:
    """The vector with all but its largest entry set to zero."""
    leaves, structure = jax.tree.flatten(jax.lax.stop_gradient(vector))
    winner = jnp.argmax(jnp.stack([jnp.max(jnp.abs(leaf), initial=0) for leaf in leaves]))

    def keep(i: int, leaf: Array) -> Array:
        position = jnp.arange(leaf.size).reshape(leaf.shape)
        return jnp.where((winner == i) & (position == jnp.argmax(jnp.abs(leaf))), jnp.sign(leaf), 0)

    return structure.unflatten([keep(i, x) if x.size else x for i, x in enumerate(leaves)])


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
