"""`Search`: run `Auto` again and again, from starts that are made from the lowest minimum so far.

Francisco, Martínez and Martínez (2006) end by asking for a method that finds the global minimum.
None can promise it. This one tries the ways in which the minima of molecules are known to differ.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.algebra import tree
from ...core.checks import require_count, require_range
from ...core.outcome import RESULTS, first_result
from ...core.scalars import Count, Flag, Real, Scalar, as_leaf, is_traced
from ..auto import Auto
from ..auto.memory import CHECKING, ESCAPING, Memory
from ..minimiser import AbstractMinimiser, Move, Request, State
from ..orbitals.frame import Frame, Point, sandwich
from ..problem import Problem
from . import jumps
from .minima import Minima

COST = 10  # the default budget, over the builds of the first descent
_SPARE = 20  # builds that are left for a caller's check of the result
_RECOGNISABLE = 3e-3  # the residual norm from which a known minimum is recognised
_DESCENT = Auto()


class _Walk(eqx.Module):
    """The search's own memory, beside that of the descent which is under way."""

    descent: Memory
    starting: Flag  # the pending build is a new start, to be taken whatever its energy
    starts: Count  # after the first
    first_cost: Count  # zero until the first descent has ended
    minima: Minima
    lowest: Point
    eigenvalue: Scalar  # the lowest of the Hessian there
    stable: Flag
    cut_short: Flag  # the budget ran out below the lowest minimum
    guess: Point
    fork: jumps.Fork
    guesses: Float[Array, "guesses spins orbitals orbitals"]

    @property
    def remark(self) -> str:
        """What `Solution.message` adds."""
        if self.cut_short:
            return " The budget ran out on the way to a lower minimum than this. Raise `budget`."
        return "" if self.stable or not self.first_cost else " Its stability is undecided."


class Search(AbstractMinimiser):
    """The lowest of many local minima. The solution lists them, lowest first, as `minima`.

    It begins as `Auto` does. Later starts have other occupations near the gap, the spins of atoms
    or fragments flipped, another or a shaken guess, or another direction away from a saddle point.

    Attributes:
        budget: The most Fock and response builds. Default: ten times those of the first descent.
        seed: The seed of the random starts.
        guesses: More density matrices to start from, each like `y0`: for a closed shell, half of
            PySCF's.
    """

    budget: int | None = eqx.field(default=None, static=True, metadata={"may_change": True})
    seed: Any = eqx.field(default=0, converter=as_leaf)
    guesses: tuple[Array, ...] = eqx.field(default=(), converter=tuple)
    metrics: ClassVar[tuple[str, ...]] = Auto.metrics

    def __check_init__(self) -> None:
        if self.budget is not None:
            require_range("budget", self.budget)
            require_count("budget", self.budget)
        if self.seed is None or not is_traced(self.seed) and np.any(self.seed % 1):
            raise ValueError(f"`seed` must be a whole number, got {self.seed}.")

    def most_steps(self, default: int) -> int:
        return self.budget or COST * default

    def init(self, problem: Problem, y0: Array | None = None, *, tol: Real = 0.0) -> State:
        """As for any solver. The memory also takes in the problem's sites and the guesses."""
        state = super().init(problem, y0, tol=tol)
        walk, frame, core = state.memory, state.frame, jnp.zeros_like(problem.guess)
        guesses = jnp.stack([*map(problem.stacked, self.guesses), core]).astype(problem.dtype)
        descent, guesses = walk.descent.with_sites(frame, problem), sandwich(frame.dual, guesses)
        return tree.replace(state, memory=tree.replace(walk, descent=descent, guesses=guesses))

    def init_memory(self, frame: Frame, start: Point) -> _Walk:
        descent, no, none = _DESCENT.init_memory(frame, start), jnp.array(False), jnp.int32(0)
        check, minima = descent.phases.check, Minima.none(start)
        fork = jumps.Fork(start.orbitals, check.subspace.vectors[: jumps.MODES])
        return _Walk(
            descent=descent,
            starting=no,
            starts=none,
            first_cost=none,
            minima=minima,
            lowest=start,
            eigenvalue=check.eigenvalue,
            stable=no,
            cut_short=no,
            guess=start,
            fork=fork,
            guesses=start.density[None],
        )

    def budget_of(self, walk: _Walk) -> Count | int:
        """`budget`, or its default, which is zero until the first descent has ended."""
        return self.budget or COST * walk.first_cost

    def _is_over(self, walk: _Walk, spent: Count, promising: Flag) -> Flag:
        """Only a descent that is already below the lowest minimum may use the last builds."""
        budget = self.budget_of(walk)
        late = spent >= jnp.maximum(budget - walk.first_cost - _SPARE, budget // 2)
        return (walk.first_cost > 0) & jnp.where(promising, spent >= budget, late)

    def findings(self, state: State) -> dict[str, Any]:
        walk = state.memory
        return {
            "stable": walk.stable & (state.status.result == RESULTS.converged),
            "lowest_eigenvalue": walk.eigenvalue,
            "minima": walk.minima.listed(state.frame),
        }

    def decide(self, state: State, trial: Point) -> Move:
        walk, frame, spent = state.memory, state.frame, state.status.counts["num_evals"] + 1
        old = tree.replace(state.point, feasible=state.point.feasible & ~walk.starting)
        move = _DESCENT.decide(tree.replace(state, point=old, memory=walk.descent), trial)
        searching, failed = walk.first_cost > 0, _failed(move)
        walk = _noted(walk, frame, move, trial, spent)

        point = move.point
        recognised = (point.residual_norm < _RECOGNISABLE) & walk.minima.holds(frame, point)
        lower = point.feasible & (point.energy < walk.lowest.energy) & ~recognised & ~failed
        over = self._is_over(walk, spent, lower)
        ended = (move.result != RESULTS.running) | (point.feasible & recognised)

        walk = tree.replace(walk, cut_short=over & lower, starting=jnp.array(False))
        walk, request = jax.lax.cond(
            ended & ~over, lambda: self._next_start(walk, frame), lambda: (walk, move.request)
        )
        result = first_result((failed & ~searching, move.result), (over, RESULTS.converged))
        point = tree.branch(over | (failed & searching), walk.lowest, point)
        return Move(point, request, walk, result, move.metrics)

    def _next_start(self, walk: _Walk, frame: Frame) -> tuple[_Walk, Request]:
        cycle, from_a_guess = jumps.schedule(frame), jumps.FROM_A_GUESS
        kinds = list(dict.fromkeys(from_a_guess + cycle))
        other_guess, shaken_guess, held_guess = map(kinds.index, from_a_guess)
        rounds, place = jnp.divmod(walk.starts - 1, len(cycle))
        kind = jnp.array([kinds.index(jump) for jump in cycle])[place]
        kind = jnp.where((kind == other_guess) & (rounds >= len(walk.guesses)), shaken_guess, kind)
        kind = jnp.where(walk.starts == 0, held_guess, kind)

        key = jax.random.fold_in(jax.random.key(jnp.asarray(self.seed).astype(int)), walk.starts)
        land = jumps.Landscape(frame, walk.lowest, walk.guess, walk.fork, walk.descent.rivals.sites)
        matrices = jax.lax.switch(kind, [lambda jump=jump: jump(key, land) for jump in kinds])
        request = Request.at(frame, frame.lowest_of(matrices))
        guess = walk.guesses[rounds % len(walk.guesses)]
        guessed = tree.replace(request, density=guess, feasible=jnp.array(False))
        request = tree.where(kind == other_guess, guessed, request)
        # An unrestricted search does better to spend on its spin flips what the pairs save.
        afresh = (kind < len(from_a_guess)) & jumps.is_restricted(frame)
        descent = walk.descent.restarted(frame, walk.lowest, _DESCENT, afresh)
        begun = {"descent": descent, "starting": jnp.array(True), "starts": walk.starts + 1}
        return tree.replace(walk, **begun), request


def _failed(move: Move) -> Flag:
    broken = ~jnp.isfinite(move.point.energy + move.point.residual_norm)
    return broken | ((move.result != RESULTS.running) & (move.result != RESULTS.converged))


def _noted(walk: _Walk, frame: Frame, move: Move, trial: Point, spent: Count) -> _Walk:
    """Keep what later starts need: the first build, the first saddle point, and each minimum."""
    point, phases, first = move.point, move.memory.phases, walk.first_cost == 0
    arrived = move.result == RESULTS.converged
    left_a_saddle = (walk.descent.phases.current == CHECKING) & (phases.current == ESCAPING)
    fork = jumps.Fork(point.orbitals, phases.check.subspace.vectors[: jumps.MODES])
    is_fork = jnp.all(walk.fork.modes == 0) & (left_a_saddle | arrived)
    walk = tree.replace(
        walk,
        descent=move.memory,
        guess=tree.where(spent == 1, trial, walk.guess),
        fork=tree.where(is_fork, fork, walk.fork),
        first_cost=jnp.where(first & arrived, spent, walk.first_cost),
    )

    def with_minimum() -> _Walk:
        found = {"lowest": point, "eigenvalue": phases.check.eigenvalue, "stable": phases.stable}
        best = tree.where(point.energy < walk.lowest.energy, tree.replace(walk, **found), walk)
        return tree.replace(best, minima=walk.minima.including(frame, point))

    new = arrived & (phases.stable | first) & ~walk.minima.holds(frame, point)
    return jax.lax.cond(new, with_minimum, lambda: walk)
