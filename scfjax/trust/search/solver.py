"""`Search`: run `Auto` again and again, from starts that are made from the lowest minimum so far.

Francisco, Martínez and Martínez (2006) end by asking for a method that finds the global minimum.
None can promise it. This one tries the ways in which the minima of molecules are known to differ.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...core.algebra import tree
from ...core.checks import require_count, require_range
from ...core.outcome import RESULTS, first_result
from ...core.scalars import Count, Flag, Scalar, as_leaf, bound, is_traced
from ..auto import Auto
from ..auto.memory import ANALYSING, ESCAPING, Memory
from ..energies import CoarseIntegrals
from ..minimiser import AbstractMinimiser, Move, Request, State
from ..orbitals import Frame, Point, sandwich
from ..problem import Problem
from . import jumps
from .minima import Minima

COST = 10  # the default budget, over the builds of the first descent
_SPARE = 20  # builds that are left for a caller's check of the result
_RECOGNISABLE = 3e-3  # the residual norm from which a known minimum is recognised
_DESCENT = Auto()


class _Memory(eqx.Module):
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
    branch_point: jumps.BranchPoint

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
    coarse: CoarseIntegrals | None = bound()
    metrics: ClassVar[tuple[str, ...]] = Auto.metrics

    def __check_init__(self) -> None:
        if self.budget is not None:
            require_range("budget", self.budget)
            require_count("budget", self.budget)
        if self.seed is None or not is_traced(self.seed) and np.any(self.seed % 1):
            raise ValueError(f"`seed` must be a whole number, got {self.seed}.")

    def most_steps(self, default: int) -> int:
        """`max_steps` if the user gives none."""
        return self.budget or COST * default

    def step(self, problem: Problem, state: State) -> State:
        """As for any solver. The problem's other guesses, and the core guess, follow its own."""
        own = map(problem.add_spin_axis, self.guesses)
        guesses = (*own, *problem.other_guesses, np.zeros(problem.guess.shape))
        search = tree.replace(self, guesses=guesses, coarse=problem.coarse)
        return AbstractMinimiser.step(search, problem, state)

    def init_memory(self, frame: Frame, start: Point, sites: Array) -> _Memory:
        descent, no, none = (
            _DESCENT.init_memory(frame, start, sites),
            jnp.array(False),
            jnp.int32(0),
        )
        stability, minima = descent.phases.stability, Minima.none(start)
        branch_point = jumps.BranchPoint(start.orbitals, stability.subspace.vectors[: jumps.MODES])
        return _Memory(
            descent=descent,
            starting=no,
            starts=none,
            first_cost=none,
            minima=minima,
            lowest=start,
            eigenvalue=stability.eigenvalue,
            stable=no,
            cut_short=no,
            guess=start,
            branch_point=branch_point,
        )

    def budget_of(self, memory: _Memory) -> Count | int:
        """`budget`, or its default, which is zero until the first descent has ended."""
        return self.budget or COST * memory.first_cost

    def _is_over(self, memory: _Memory, spent: Count, promising: Flag) -> Flag:
        """Only a descent that is already below the lowest minimum may use the last builds."""
        budget = self.budget_of(memory)
        late = spent >= jnp.maximum(budget - memory.first_cost - _SPARE, budget // 2)
        return (memory.first_cost > 0) & jnp.where(promising, spent >= budget, late)

    def findings(self, state: State) -> dict[str, Any]:
        memory = state.memory
        return {
            "stable": memory.stable & (state.status.result == RESULTS.converged),
            "lowest_eigenvalue": memory.eigenvalue,
            "minima": memory.minima.as_list(state.frame),
            "budget": jnp.asarray(self.budget_of(memory), jnp.int32),
        }

    def decide(self, state: State, trial: Point) -> Move:
        memory, frame, spent = state.memory, state.frame, state.status.counts["num_evals"] + 1
        old = tree.replace(state.point, idempotent=state.point.idempotent & ~memory.starting)
        descent = tree.replace(_DESCENT, coarse=self.coarse)
        move = descent.decide(tree.replace(state, point=old, memory=memory.descent), trial)
        searching, failed = memory.first_cost > 0, _has_failed(move)
        memory = _record(memory, frame, move, trial, spent)

        point = move.point
        recognised = (point.residual_norm < _RECOGNISABLE) & memory.minima.holds(frame, point)
        lower = point.idempotent & (point.energy < memory.lowest.energy) & ~recognised & ~failed
        over = self._is_over(memory, spent, lower)
        ended = (move.result != RESULTS.running) | (point.idempotent & recognised)

        memory = tree.replace(memory, cut_short=over & lower, starting=jnp.array(False))
        memory, request = jax.lax.cond(
            ended & ~over, lambda: self._next_start(memory, frame), lambda: (memory, move.request)
        )
        result = first_result((failed & ~searching, move.result), (over, RESULTS.converged))
        point = tree.branch(over | (failed & searching), memory.lowest, point)
        return Move(point, request, memory, result, move.metrics)

    def _next_start(self, memory: _Memory, frame: Frame) -> tuple[_Memory, Request]:
        cycle, from_a_guess = jumps.schedule(frame), jumps.FROM_A_GUESS
        kinds = list(dict.fromkeys(from_a_guess + cycle))
        other_guess, shaken_guess, held_guess = map(kinds.index, from_a_guess)
        rounds, place = jnp.divmod(memory.starts - 1, len(cycle))
        kind = jnp.array([kinds.index(jump) for jump in cycle])[place]
        guesses = jnp.stack(self.guesses).astype(frame.dual.dtype)
        is_core = ~guesses.any((1, 2, 3))  # all zeros; it is tried once, and last
        kind = jnp.where((kind == other_guess) & (rounds > jnp.sum(~is_core)), shaken_guess, kind)
        kind = jnp.where(memory.starts == 0, held_guess, kind)

        key = jax.random.fold_in(jax.random.key(jnp.asarray(self.seed).astype(int)), memory.starts)
        land = jumps.Landscape(
            frame, memory.lowest, memory.guess, memory.branch_point, memory.descent.multistart.sites
        )
        matrices = jax.lax.switch(kind, [lambda jump=jump: jump(key, land) for jump in kinds])
        request = Request.at(frame, frame.lowest_of(matrices))
        guess = sandwich(frame.dual, guesses[jnp.argsort(is_core)[rounds % len(guesses)]])
        guessed = tree.replace(request, density=guess, idempotent=jnp.array(False))
        request = tree.where(kind == other_guess, guessed, request)
        # In Hartree-Fock the pairs hold everywhere, but they lead back to the last minimum. An
        # unrestricted search keeps them all the same, and spends what they save on its spin flips.
        pairs = memory.descent.pairs.forget((kind < len(from_a_guess)) & jumps.is_restricted(frame))
        descent = Memory.start(pairs, frame, memory.lowest, land.sites, _DESCENT)
        begun = {"descent": descent, "starting": jnp.array(True), "starts": memory.starts + 1}
        return tree.replace(memory, **begun), request


class ContinuedSearch(Search):
    """A search that goes on from the minimum that `Auto` has found with `earlier_builds`."""

    earlier_builds: Count | int = 0

    def budget_of(self, memory: _Memory) -> Count | int:
        return (COST - 1) * self.earlier_builds


def _has_failed(move: Move) -> Flag:
    broken = ~jnp.isfinite(move.point.energy + move.point.residual_norm)
    return broken | ((move.result != RESULTS.running) & (move.result != RESULTS.converged))


def _record(memory: _Memory, frame: Frame, move: Move, trial: Point, spent: Count) -> _Memory:
    """Keep what later starts need: the first build, the first saddle point, and each minimum."""
    point, phases, first = move.point, move.memory.phases, memory.first_cost == 0
    arrived = move.result == RESULTS.converged
    left_a_saddle = (memory.descent.phases.current == ANALYSING) & (phases.current == ESCAPING)
    branch_point = jumps.BranchPoint(
        point.orbitals, phases.stability.subspace.vectors[: jumps.MODES]
    )
    branches = jnp.all(memory.branch_point.modes == 0) & (left_a_saddle | arrived)
    memory = tree.replace(
        memory,
        descent=move.memory,
        guess=tree.where(jnp.isinf(memory.guess.energy), trial, memory.guess),
        branch_point=tree.where(branches, branch_point, memory.branch_point),
        first_cost=jnp.where(first & arrived, spent, memory.first_cost),
    )

    def with_minimum() -> _Memory:
        found = {
            "lowest": point,
            "eigenvalue": phases.stability.eigenvalue,
            "stable": phases.stable,
        }
        best = tree.where(
            point.energy < memory.lowest.energy, tree.replace(memory, **found), memory
        )
        return tree.replace(best, minima=memory.minima.insert(frame, point))

    new = arrived & (phases.stable | first) & ~memory.minima.holds(frame, point)
    return jax.lax.cond(new, with_minimum, lambda: memory)
