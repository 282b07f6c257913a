"""How each phase of `Auto` takes in a build, asks for the next, and hands over to another."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...core.algebra import epsilon, tree
from ...core.outcome import RESULTS, first_result
from ...core.scalars import Flag, Real, Scalar
from ..energies.base import Matrices
from ..minimiser import Request, State
from ..orbitals.frame import Frame, Orbitals, Point
from ..orbitals.rotations import Rotations
from ..response.canonical import made_canonical
from .constants import Constants
from .descend import Descent
from .escape import Escape
from .memory import CHECKING, DESCENDING, ESCAPING, REFILLING, Phases
from .multistart import Paused, Rivals, differ
from .pairs import Explored, Pairs
from .stability import Check
from .starts import lowest_orbitals

_NEARLY_IDEMPOTENT = 0.15  # the most that an occupation is off


class Build(NamedTuple):
    """What the latest build has shown, and the numbers to judge that by."""

    old: Point  # where the descent stood: at the solver's point, or at a rival's
    point: Point  # where it stands now
    rotations: Rotations  # of that point's orbitals
    accepted: Flag
    reduction: Scalar
    distance: Scalar
    response: Matrices  # the change of ∇E
    pairs: Pairs
    constants: Constants


class Plan(NamedTuple):
    point: Point
    phases: Phases
    rivals: Rivals
    request: Request
    result: RESULTS

    def trying(self, frame: Frame, orbitals: Orbitals, phases: Phases) -> "Plan":
        request = Request.at(frame, orbitals)
        return self._replace(phases=phases, request=request, result=RESULTS.running)


def take_in(state: State, trial: Point, constants: Constants) -> Build:
    """Move to the trial if it is lower, and keep its pair in any case."""
    frame, rivals, responded = state.frame, state.memory.rivals, state.request.respond
    old = tree.branch(rivals.running, rivals.walker, state.point)
    reduction = frame.reduction(old, trial)
    accepted = ~responded & (~old.feasible | (reduction > 0))
    point = jax.lax.cond(
        accepted,
        lambda: tree.replace(trial, orbitals=made_canonical(frame, trial.orbitals, trial.fock)),
        lambda: old,
    )
    change = jnp.where(responded, state.request.change, trial.density - old.density)
    change = jnp.where(jnp.isfinite(old.energy), change, 0)  # before the first build there is no F
    response = frame.occupancy * (trial.fock - jnp.where(responded, 0, old.fock))
    distance = jnp.where(responded, 0, tree.norm(change))
    pairs = state.memory.pairs.push(change, response, distance, accepted)
    rotations = Rotations(frame, point.orbitals)
    return Build(old, point, rotations, accepted, reduction, distance, response, pairs, constants)


def descend(state: State, build: Build, plan: Plan) -> Plan:
    """The next trial. The result is `converged` at a stationary point."""
    frame, point, constants = state.frame, build.point, build.constants
    explored = Explored.by(build.pairs, 0 if frame.quadratic else constants.nonlinearity)
    descent = _judged(state, build, explored)
    descent, orbitals, arrived = descent.step(
        build.rotations, point, explored, state.tol, constants
    )
    orbitals, rivals = jax.lax.cond(
        point.feasible,
        lambda: (orbitals, plan.rivals),
        lambda: _leave_guess(state, point, constants.guess_shift),
    )
    result = first_result((arrived, RESULTS.converged), (descent.cornered, RESULTS.stalled))
    phases = plan.phases.entering(DESCENDING, descent=descent)
    plan = Plan(point, phases, rivals, Request.at(frame, orbitals), result)
    may_refill = frame.irreps is not None and frame.irreps.compete
    return _refill_if_due(state, build, plan) if may_refill else plan


def _judged(state: State, build: Build, explored: Explored) -> Descent:
    """The radius and the level shift, in the light of the last trial."""
    phases = state.memory.phases
    descent, escaped = phases.descent, phases.current == ESCAPING
    own_trial = build.old.feasible & (phases.current == DESCENDING)
    learned = build.pairs.ring.head != state.memory.pairs.ring.head
    descent = tree.where(
        own_trial & learned,
        descent.adapted(explored, build.reduction, build.distance, build.constants),
        descent.blindly_shrunk(own_trial & ~build.accepted),
    )
    return tree.replace(descent, radius=jnp.where(escaped, phases.escape.radius, descent.radius))


def _leave_guess(state: State, guess: Point, shift: Real) -> tuple[Orbitals, Rivals]:
    """A guess that is not idempotent has no model, and only lends its F.

    A level shift damps the first step. But if it changes which orbitals are filled, it would hold
    a transition metal in the configuration of the guess, so that step becomes a mere rival. A guess
    that is nearly idempotent, such as the solution of a nearby geometry, is a state to stay in.
    """
    frame, rivals = state.frame, state.memory.rivals
    shifts = jnp.array([0, shift], guess.energy.dtype)
    plain, held = jax.vmap(lambda shift: _aufbau_without_ties(frame, guess, shift))(shifts)
    nearest = frame.density(guess.orbitals)
    is_state = jnp.max(jnp.abs(jnp.linalg.eigvalsh(guess.density - nearest))) < _NEARLY_IDEMPOTENT
    disputed = ~is_state & differ(frame.density(plain), frame.density(held))
    is_first = state.status.counts["num_evals"] == 0
    rivals = tree.branch(is_first & ~is_state, rivals.entered(held, disputed), rivals)
    return jnp.where(disputed, plain, held), rivals


def _aufbau_without_ties(frame: Frame, guess: Point, shift: Scalar) -> Orbitals:
    """Split a partly filled level, or rounding would choose its orbitals, and so the minimum.

    Other levels stay degenerate: the derivatives of nearly degenerate ones are noisy.
    """
    ramp = jnp.linspace(0, epsilon(shift) ** 0.5, len(frame.basis), dtype=shift.dtype)
    focks = jnp.stack([guess.fock, guess.fock + frame.inward(jnp.diag(ramp))])
    plain, split = jax.vmap(lambda f: lowest_orbitals(frame, guess.density, f, shift))(focks)
    is_tied = tree.norm(frame.density(split) - frame.density(plain)) > epsilon(shift) ** 0.25
    return jnp.where(is_tied, split, plain)


def _refill_if_due(state: State, build: Build, plan: Plan) -> Plan:
    old = state.memory.phases
    refill = old.refill.after(old.current == REFILLING, build.accepted, build.point)
    orbitals, due = refill.proposal(state.frame, build.point)
    plan = plan._replace(phases=tree.replace(plan.phases, refill=refill))
    return tree.branch(
        due, plan.trying(state.frame, orbitals, plan.phases.entering(REFILLING)), plan
    )


def challenge(state: State, build: Build, plan: Plan) -> Plan:
    """Let any rivals run, and then send a stationary point on to the check."""
    plan = jax.lax.cond(
        plan.rivals.running, lambda: _follow_rival(state, build, plan), lambda: plan
    )
    due = plan.rivals.are_due(plan.point, plan.phases.descent) & (plan.phases.current == DESCENDING)
    plan = jax.lax.cond(due, lambda: _start_rival(state.frame, plan, build.constants), lambda: plan)

    def begin_check() -> Plan:
        rotations = Rotations(state.frame, plan.point.orbitals)
        return _ask(plan, rotations, Check.start(rotations, plan.point.fock))

    return jax.lax.cond(plan.result == RESULTS.converged, begin_check, lambda: plan)


def _start_rival(frame: Frame, plan: Plan, constants: Constants) -> Plan:
    paused = Paused(plan.phases.descent, plan.request.orbitals, plan.result == RESULTS.converged)
    rivals, orbitals = plan.rivals.next_start(frame, plan.point, paused)
    plan, fresh = plan._replace(rivals=rivals), Phases.start(frame, plan.point, constants)
    return tree.where(rivals.running, plan.trying(frame, orbitals, fresh), plan)


def _follow_rival(state: State, build: Build, plan: Plan) -> Plan:
    """The solver stays where it is until the rival has won, and resumes from there if it loses."""
    rivals, walker, paused = plan.rivals, plan.point, plan.rivals.paused
    pace = jnp.maximum(build.reduction, 0) + plan.phases.descent.predicted
    lost = (plan.result != RESULTS.running) | rivals.hopeless(walker, state.point, pace)
    over = plan._replace(rivals=tree.replace(rivals, builds=jnp.int32(0)))
    onward = plan._replace(rivals=tree.replace(rivals, walker=walker, builds=rivals.builds + 1))
    phases = plan.phases.entering(DESCENDING, descent=paused.descent)
    resumed = over.trying(state.frame, paused.orbitals, phases)
    resumed = resumed._replace(result=first_result((paused.arrived, RESULTS.converged)))
    behind = tree.branch(lost, resumed, onward)._replace(point=state.point)
    return tree.branch(rivals.won(walker, state.point), over, behind)


def go_on_checking(plan: Plan, build: Build) -> Plan:
    check = plan.phases.check.after(build.rotations, build.point.fock, build.response)
    plan, first = _ask(plan, build.rotations, check), Escape.start(check.eigenvalue)
    return jax.lax.cond(
        check.unstable, lambda: try_escape(plan, build.rotations, first), lambda: plan
    )


def _ask(plan: Plan, rotations: Rotations, check: Check) -> Plan:
    """For the response to the check's pending vector, unless it has finished."""
    point, probe = plan.point, rotations.density_change(check.pending)
    request = Request(point.orbitals, point.density, point.feasible, probe, jnp.array(True))
    result = first_result(
        ((check.builds > 0) & jnp.isnan(check.eigenvalue), RESULTS.nonfinite),
        (check.stable | check.exhausted, RESULTS.converged),
    )
    phases = plan.phases.entering(CHECKING, check=check)
    return plan._replace(phases=phases, request=request, result=result)


def try_escape(plan: Plan, rotations: Rotations, escape: Escape) -> Plan:
    orbitals = escape.orbitals(rotations, plan.point.fock, plan.phases.check.eigenvector)
    plan = plan.trying(rotations.frame, orbitals, plan.phases.entering(ESCAPING, escape=escape))
    return plan._replace(result=first_result((escape.hopeless, RESULTS.converged)))
