"""The default solver: a trust region on a second-order model, then a check of stability.

Descending. Each step minimises the `Model` within a radius and costs one Fock build, like a DIIS
step, and draws on the same information. A trial that raises the energy is not taken, but its pair
is kept. A bad prediction has two possible causes, and the new pair tells them apart: if the guess
for the unexplored response was wrong, the level shift is corrected; otherwise the radius shrinks.

Checking. At a stationary point, response builds find the lowest eigenvalue of the Hessian.

Escaping. If it is negative, step along its eigenvector until the energy falls, and descend again.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from ..core.algebra import divide, epsilon, matmul, tree
from ..core.checks import require_count
from ..core.outcome import RESULTS, first_result
from ..core.scalars import Count, Flag, Scalar
from .frame import Frame, Point
from .minimiser import AbstractMinimiser, Move, Request, State, stationary
from .model import Model, Pairs, Span
from .rotations import Rotations
from .stability import Davidson, symmetry_free_start, threshold

_DESCENDING, _CHECKING, _ESCAPING = range(3)
_FIRST_RADIUS, _LARGEST_RADIUS = 0.5, 10.0  # √Hartree
_LARGEST_TURN = 1.0  # radians, for any orbital in one step
_FIRST_ESCAPE, _LAST_ESCAPE = 0.5, 1e-3  # radians
# Hartree. Keeps the first orbitals near a guess that is not idempotent, such as a sum of atoms.
_GUESS_SHIFT = 0.5


class _Memory(eqx.Module):
    pairs: Pairs
    davidson: Davidson
    phase: Count
    radius: Scalar
    shift: Scalar
    predicted: Scalar  # the reduction that the pending trial should bring
    length: Scalar  # its length: scaled when descending, in radians when escaping
    stable: Flag


class Auto(AbstractMinimiser):
    """As cheap as DIIS on easy molecules, monotone on hard ones, and it ends at a true minimum.

    It stops when the residual norm is within `tol` and the model has less than `tol`² to gain.

    Attributes:
        check_stability: Check the lowest eigenvalue of the orbital Hessian, and walk off saddle
            points. The check stays within the problem's own kind of orbitals.
        history: Pairs of density and Fock matrices to keep.
    """

    check_stability: bool = eqx.field(default=True, static=True)
    history: int = eqx.field(default=40, static=True)
    metrics: ClassVar[tuple[str, ...]] = ("accepted", "level_shift", "radius")

    def __check_init__(self) -> None:
        require_count("history", self.history, 2)

    def init_memory(self, frame: Frame, start: Point) -> _Memory:
        zero = jnp.zeros_like(start.energy)
        davidson = Davidson.empty(Rotations(frame, start.orbitals).count, zero)
        pairs, phase = Pairs.empty(self.history, start.density), jnp.int32(_DESCENDING)
        return _Memory(
            pairs, davidson, phase, zero + _FIRST_RADIUS, zero, zero, zero, jnp.array(False)
        )

    def findings(self, state: State) -> dict[str, Any]:
        if not self.check_stability:
            return super().findings(state)
        return {
            "stable": state.memory.stable,
            "lowest_eigenvalue": state.memory.davidson.eigenvalue,
        }

    def decide(self, state: State, trial: Point) -> Move:
        frame, old, memory = state.frame, state.point, state.memory
        if Rotations(frame, old.orbitals).count == 0:
            return _nothing_to_vary(state, trial)
        checking, escaping = memory.phase == _CHECKING, memory.phase == _ESCAPING
        actual = frame.reduction(old, trial)
        accepted = ~checking & (~old.feasible | (actual > 0))
        point = jax.lax.cond(
            accepted,
            lambda: tree.replace(trial, orbitals=frame.canonical(trial.orbitals, trial.fock)),
            lambda: old,
        )
        change = jnp.where(checking, state.request.change, trial.density - old.density)
        response = frame.occupancy * (trial.fock - jnp.where(checking, 0, old.fock))
        size, first = tree.norm(change), state.status.counts["num_evals"] == 0
        span = jnp.where(checking, 0, size)
        pairs = memory.pairs.push(jnp.where(first, 0, change), response, span, accepted)

        rotations = Rotations(frame, point.orbitals)
        explored = Span(frame, pairs)
        learned = pairs.ring.head != memory.pairs.ring.head
        adapt = old.feasible & (memory.phase == _DESCENDING) & learned
        shift, radius = _adapted(memory, explored, actual, size, adapt)
        model = Model(rotations, point, explored, shift)
        radius = jnp.where(old.feasible & ~accepted & ~checking & ~adapt, radius / 4, radius)
        radius = jnp.where(escaping, jnp.maximum(memory.length / 2, 0.05), radius)
        step, length, linear, quadratic = model.minimise(radius)
        # Along a flat valley, many steps of a tiny gain can add up.
        negligible = state.tol**2 * jnp.clip(10 * model.curvatures[0], 0.01, 1)
        arrived = stationary(point, state.tol) & (-(linear + quadratic) <= negligible)
        cornered = radius < 100 * epsilon(radius)
        arrived |= stationary(point, state.tol) & cornered

        davidson, phase = memory.davidson, jnp.int32(_DESCENDING)
        finished, stable = arrived, jnp.array(False)
        if self.check_stability:

            def absorb() -> Davidson:
                known = rotations.fixed_fock_hessian(point.fock, davidson.pending)
                return davidson.absorb(known + rotations.pull_back(response))

            forgotten = tree.replace(davidson, count=jnp.int32(0))
            davidson = jax.lax.cond(checking, absorb, lambda: forgotten)
            answered = checking & davidson.settled
            stable = answered & (davidson.eigenvalue > -threshold(radius))
            turn = jnp.where(checking, _FIRST_ESCAPE, memory.length / 3)
            escape = (answered & ~stable) | (escaping & ~accepted)
            check = jnp.where(checking, ~answered, arrived & ~escaping)
            phase = jnp.where(escape, _ESCAPING, jnp.where(check, _CHECKING, phase))
            finished = stable | (escape & (turn < _LAST_ESCAPE))
            smoothed = model.precondition(davidson.residual, davidson.eigenvalue)
            start = symmetry_free_start(model.root**2)
            davidson = davidson.extended(jnp.where(checking, smoothed, start))
            downhill = jnp.where(matmul(model.gradient, davidson.eigenvector) > 0, -turn, turn)
            step = jnp.where(escape, downhill * davidson.eigenvector, step)
            length = jnp.where(escape, turn, length)

        orbitals, share = rotations.rotate(step, _LARGEST_TURN)
        orbitals = jax.lax.cond(
            point.feasible,
            lambda: orbitals,
            lambda: frame.aufbau(point.density, point.fock, _GUESS_SHIFT),
        )
        probe = rotations.density_change(davidson.pending)
        asking = Request(point.orbitals, point.density, point.feasible, probe, jnp.array(True))
        request = tree.branch(phase == _CHECKING, asking, Request.at(frame, orbitals))
        predicted = -share * (linear + share * quadratic)
        after = _Memory(pairs, davidson, phase, radius, shift, predicted, share * length, stable)
        result = first_result(
            (checking & ~jnp.isfinite(davidson.eigenvalue), RESULTS.nonfinite),
            (finished, RESULTS.converged),
            (cornered & (phase == _DESCENDING), RESULTS.stalled),
        )
        metrics = {"accepted": accepted, "level_shift": memory.shift, "radius": memory.radius}
        return Move(point, request, after, result, metrics)


def _adapted(
    memory: _Memory, explored: Span, actual: Scalar, size: Scalar, adapt: Flag
) -> tuple[Scalar, Scalar]:
    """The level shift and the radius, after a trial that was `size` away."""
    shift = jnp.clip(explored.novel_response, 0.8 * memory.shift, 2 * memory.shift + 0.5)
    misjudged = (explored.novel_response - memory.shift) * explored.novel_size * size**2 / 2
    ratio, excused = (divide(x, memory.predicted, 1.0) for x in (actual, actual + misjudged))
    wider = jnp.minimum(jnp.maximum(memory.radius, 2 * memory.length), _LARGEST_RADIUS)
    radius = jnp.where(ratio > 0.7, wider, memory.radius)
    radius = jnp.where((ratio < 0.25) & (excused < 0.25), memory.length / 2, radius)
    return jnp.where(adapt, shift, memory.shift), jnp.where(adapt, radius, memory.radius)


def _nothing_to_vary(state: State, trial: Point) -> Move:
    """Every orbital is full or empty, so there is only one density matrix."""
    davidson = tree.replace(state.memory.davidson, eigenvalue=jnp.full_like(trial.energy, jnp.inf))
    memory = tree.replace(state.memory, davidson=davidson, stable=trial.feasible)
    result = first_result((trial.feasible, RESULTS.converged))
    metrics = {"accepted": trial.feasible, "level_shift": memory.shift, "radius": memory.radius}
    return Move(trial, Request.at(state.frame, trial.orbitals), memory, result, metrics)
