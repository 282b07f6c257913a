"""`Auto`, as three phases that hand over to one another.

    descend --(stationary)--> check --(no negative eigenvalue)--> done
       ^                        |
       +--(energy falls)--- escape

Each has its own file and its own part of the memory, and all add their builds to the same `Pairs`.
A descent that has all but settled may be challenged by `rivals`, and with point-group symmetry it
may try to `refill` the irreps. `handovers.py` joins them.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...core.algebra import tree
from ...core.checks import require_count
from ...core.outcome import RESULTS, first_result
from ...core.scalars import Flag, Real
from ..frame import Frame, Point
from ..minimiser import AbstractMinimiser, Move, Request, State
from ..problem import Problem
from ..rotations import Rotations
from .handovers import Plan, challenge, descend, go_on_checking, take_in, try_escape
from .memory import CHECKING, DESCENDING, ESCAPING, REFILLING, Memory, Phases
from .pairs import Pairs
from .rivals import Rivals


class Auto(AbstractMinimiser):
    """As cheap as DIIS on easy molecules, monotone on hard ones, and it checks for a true minimum.

    It stops when the residual norm is within `tol` and the model has less than `tol`² to gain.

    Attributes:
        check_stability: Check the lowest eigenvalue of the orbital Hessian, walk off saddle
            points, and try rival starts. All that stays within the problem's own kind of orbitals.
        history: Pairs of density and Fock matrices to keep.
    """

    check_stability: bool = eqx.field(default=True, static=True)
    history: int = eqx.field(default=40, static=True)
    metrics: ClassVar[tuple[str, ...]] = ("accepted", "level_shift", "radius")

    def __check_init__(self) -> None:
        require_count("history", self.history, 2)

    @property
    def asks_for_responses(self) -> bool:
        return self.check_stability

    def init_memory(self, frame: Frame, start: Point) -> Memory:
        pairs = Pairs.empty(self.history, start.density)
        return Memory(pairs, Phases.start(frame, start), Rivals.none(frame, start))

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
        phases, build = state.memory.phases, take_in(state, trial)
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
        memory = Memory(build.pairs, plan.phases, plan.rivals)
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
