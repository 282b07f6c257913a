"""`Auto`, as three phases that lead to one another.

    descent --(stationary)--> stability analysis --(no negative eigenvalue)--> done
       ^                        |
       +--(energy falls)--- escape

Each has its own part of the memory, and all add their builds to the same `SecantPairs`.
docs/methods/trust.md has the equations.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...core.algebra import cast, tree
from ...core.checks import require_count
from ...core.outcome import RESULTS, first_result
from ...core.scalars import Flag, bound
from ..energies import CoarseIntegrals
from ..minimiser import AbstractMinimiser, Move, Request, State
from ..orbitals import Frame, Point, Rotations, Sites
from ..problem import Problem
from .coarse_response import CoarseResponse
from .constants import Constants
from .memory import ANALYSING, DESCENDING, ESCAPING, REFILLING, Memory, Phases
from .phase_changes import (
    Plan,
    continue_analysis,
    descend,
    record_build,
    request_build,
    run_multistart,
    shorten_escape,
)
from .secants import SecantPairs


class Auto(AbstractMinimiser, Constants):
    """As cheap as DIIS on easy molecules, monotone on hard ones, and it checks for a true minimum.

    It stops when the residual norm is within `tol` and the model has less than `tol`² to gain.

    Attributes:
        check_stability: Find the lowest eigenvalue of the orbital Hessian, walk off saddle
            points, and try other starts. All that stays within the problem's own kind of orbitals.
        history: Pairs of density and Fock matrices to keep.
        response: A learned model of the response of F, for a problem with `coarse` integrals.
            With None there is only a level shift.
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
    response: CoarseResponse | None = eqx.field(default_factory=CoarseResponse, kw_only=True)
    coarse: CoarseIntegrals | None = bound()
    metrics: ClassVar[tuple[str, ...]] = ("accepted", "level_shift", "radius")

    def __check_init__(self) -> None:
        require_count("history", self.history, 2)

    @property
    def asks_for_responses(self) -> bool:
        return self.check_stability

    def step(self, problem: Problem, state: State) -> State:
        return AbstractMinimiser.step(tree.replace(self, coarse=problem.coarse), problem, state)

    def init_memory(self, frame: Frame, start: Point, sites: Array) -> Memory:
        pairs = SecantPairs.empty(self.history, start.density)
        return Memory.start(pairs, frame, start, Sites.of(frame, sites), self)

    def forget(self, memory: Memory) -> Memory:
        phases = tree.replace(memory.phases, stability=memory.phases.stability.with_trials(0))
        return Memory(jax.tree.map(jnp.zeros_like, memory.pairs), phases, memory.multistart)

    def findings(self, state: State) -> dict[str, Any]:
        if not self.check_stability:
            return super().findings(state)
        phases = state.memory.phases
        return {"stable": phases.stable, "lowest_eigenvalue": phases.stability.eigenvalue}

    def decide(self, state: State, trial: Point) -> Move:
        if Rotations(state.frame, trial.orbitals).count == 0:
            return _finish_at_once(state, trial)
        phases, solver, model = state.memory.phases, cast(self, state.tol.dtype), None
        if solver.response is not None and solver.coarse is not None:
            model = solver.response.bind(solver.coarse, state.frame, state.memory.multistart.sites)
        build = record_build(state, trial, solver, model)
        plan = Plan(build.point, phases, state.memory.multistart, state.request, RESULTS.running)
        if self.check_stability:
            escaped = (phases.current == ESCAPING) & build.accepted
            plan = jax.lax.switch(
                jnp.where(escaped | (phases.current == REFILLING), DESCENDING, phases.current),
                [
                    lambda: run_multistart(state, build, descend(state, build, plan)),
                    lambda: continue_analysis(plan, build),
                    lambda: shorten_escape(plan),
                ],
            )
            plan = request_build(state.frame, plan)
        else:
            plan = descend(state, build, plan)
        pairs = build.pairs
        if state.frame.shared:  # they span the way here, and would lead a candidate back
            pairs = pairs.forget(plan.multistart.builds == 1)
        memory = Memory(pairs, plan.phases, plan.multistart)
        only_a_candidate = state.memory.multistart.running & (
            plan.point.energy == state.point.energy
        )
        moved = build.accepted & ~only_a_candidate
        return Move(plan.point, plan.request, memory, plan.result, _metrics(phases, moved))


def _finish_at_once(state: State, trial: Point) -> Move:
    """Every orbital is full or empty, so there is only one density matrix."""
    phases = state.memory.phases
    stability = tree.replace(phases.stability, eigenvalue=jnp.full_like(trial.energy, jnp.inf))
    memory = tree.replace(state.memory, phases=phases.enter(ANALYSING, stability=stability))
    request = Request.at(state.frame, trial.orbitals)
    result = first_result((trial.idempotent, RESULTS.converged))
    return Move(trial, request, memory, result, _metrics(phases, trial.idempotent))


def _metrics(phases: Phases, accepted: Flag) -> dict[str, Any]:
    descent = phases.descent
    return {"accepted": accepted, "level_shift": descent.shift, "radius": descent.radius}
