"""`Auto`, as three phases that hand over to one another.

    descend --(stationary)--> check --(no negative eigenvalue)--> done
       ^                        |
       +--(energy falls)--- escape

Each has its own file and its own part of the memory, and all add their builds to the same `Pairs`.
A descent that has all but settled may be challenged by `rivals`, and with point-group symmetry it
may try to `refill` the irreps. `handovers.py` joins them.
"""

import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...core.algebra import cast, tree
from ...core.checks import require_count, require_range
from ...core.outcome import RESULTS, first_result
from ...core.scalars import Flag, Real, number
from ..minimiser import AbstractMinimiser, Move, Request, State
from ..orbitals.frame import Frame, Point
from ..orbitals.rotations import LEAST_GAP, Rotations
from ..problem import Problem
from .memory import CHECKING, DESCENDING, ESCAPING, REFILLING, Memory, Phases
from .multistart import Rivals
from .pairs import Pairs
from .phase_changes import Plan, challenge, descend, go_on_checking, take_in, try_escape

GUESS_SHIFT = 0.5


class Auto(AbstractMinimiser):
    """As cheap as DIIS on easy molecules, monotone on hard ones, and it checks for a true minimum.

    It stops when the residual norm is within `tol` and the model has less than `tol`² to gain.

    Attributes:
        check_stability: Check the lowest eigenvalue of the orbital Hessian, walk off saddle
            points, and try rival starts. All that stays within the problem's own kind of orbitals.
        history: Pairs of density and Fock matrices to keep.
        guess_shift: The level shift, in Hartree, that holds the first orbitals near the guess.
        first_shift: What the model first takes the response of F to be, where it has no pair.
        shift_share: Later, that level shift is this share of the response that the last pair met.
        shift_decay: The most that it falls by in a step, as a factor.
        least_gap: The model takes no gap between levels to be smaller, in Hartree.
        nonlinearity: The relative error of a pair at unit distance, if E is not quadratic.
        first_radius: Of the trust region, in √Hartree.
        largest_radius: The most that it grows to.
        largest_turn: Of any orbital in one step, in radians.
        good_ratio: The radius grows after a step that gains this share of what was predicted.
        poor_ratio: Below this share it shrinks.
    """

    check_stability: bool = eqx.field(default=True, static=True)
    history: int = eqx.field(default=40, static=True)
    _: dataclasses.KW_ONLY
    guess_shift: Real = number(GUESS_SHIFT)
    first_shift: Real = number(0.0)
    shift_share: Real = number(1.0)
    shift_decay: Real = number(0.8)
    least_gap: Real = number(LEAST_GAP)
    nonlinearity: Real = number(0.1)
    first_radius: Real = number(0.5)
    largest_radius: Real = number(10.0)
    largest_turn: Real = number(1.0)
    good_ratio: Real = number(0.7)
    poor_ratio: Real = number(0.25)
    metrics: ClassVar[tuple[str, ...]] = ("accepted", "level_shift", "radius")

    def __check_init__(self) -> None:
        require_count("history", self.history, 2)
        for name in ("guess_shift", "first_shift", "shift_share", "nonlinearity"):
            require_range(name, getattr(self, name), closed=True)
        for name in ("least_gap", "first_radius", "largest_radius"):
            require_range(name, getattr(self, name))
        for name in ("good_ratio", "poor_ratio"):
            require_range(name, getattr(self, name), 0, 1)
        require_range("shift_decay", self.shift_decay, 0, 1, closed=True)
        require_range("largest_turn", self.largest_turn, 0, math.pi / 2)

    @property
    def asks_for_responses(self) -> bool:
        return self.check_stability

    def init_memory(self, frame: Frame, start: Point) -> Memory:
        pairs = Pairs.empty(self.history, start.density)
        return Memory(pairs, Phases.start(frame, start, self), Rivals.none(frame, start))

    def init(self, problem: Problem, y0: Array | None = None, *, tol: Real = 0.0) -> State:
        """As for any solver. The memory also takes in the problem's sites."""
        state = super().init(problem, y0, tol=tol)
        return tree.replace(state, memory=state.memory.with_sites(state.frame, problem))

    def findings(self, state: State) -> dict[str, Any]:
        if not self.check_stability:
            return super().findings(state)
        phases = state.memory.phases
        return {"stable": phases.stable, "lowest_eigenvalue": phases.check.eigenvalue}

    def decide(self, state: State, trial: Point) -> Move:
        if Rotations(state.frame, trial.orbitals).count == 0:
            return _nothing_to_vary(state, trial)
        phases, build = state.memory.phases, take_in(state, trial, cast(self, state.tol.dtype))
        plan = Plan(build.point, phases, state.memory.rivals, state.request, RESULTS.running)
        if self.check_stability:
            escaped = (phases.current == ESCAPING) & build.accepted
            plan = jax.lax.switch(
                jnp.where(escaped | (phases.current == REFILLING), DESCENDING, phases.current),
                [
                    lambda: challenge(state, build, descend(state, build, plan)),
                    lambda: go_on_checking(plan, build),
                    lambda: try_escape(plan, build.rotations, phases.escape.shortened()),
                ],
            )
        else:
            plan = descend(state, build, plan)
        pairs = build.pairs
        if state.frame.shared:  # they span the way to this point, and would lead a rival back to it
            pairs = pairs.forget(plan.rivals.builds == 1)
        memory = Memory(pairs, plan.phases, plan.rivals)
        only_a_rival = state.memory.rivals.running & (plan.point.energy == state.point.energy)
        moved = build.accepted & ~only_a_rival
        return Move(plan.point, plan.request, memory, plan.result, _metrics(phases, moved))


def _nothing_to_vary(state: State, trial: Point) -> Move:
    """Every orbital is full or empty, so there is only one density matrix."""
    phases = state.memory.phases
    check = tree.replace(phases.check, eigenvalue=jnp.full_like(trial.energy, jnp.inf))
    memory = tree.replace(state.memory, phases=phases.entering(CHECKING, check=check))
    request = Request.at(state.frame, trial.orbitals)
    result = first_result((trial.feasible, RESULTS.converged))
    return Move(trial, request, memory, result, _metrics(phases, trial.feasible))


def _metrics(phases: Phases, accepted: Flag) -> dict[str, Any]:
    descent = phases.descent
    return {"accepted": accepted, "level_shift": descent.shift, "radius": descent.radius}
