"""How each phase of `Auto` takes in a build, and asks for the next or changes to another phase."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...core.algebra import divide, epsilon, tree
from ...core.outcome import RESULTS, first_result
from ...core.scalars import Flag, Scalar
from ..energies import Matrices
from ..minimiser import Request, State
from ..orbitals import Frame, Orbitals, Point, Rotations, canonicalise
from .coarse_response import Response
from .constants import Constants
from .descent import Descent
from .escape import Escape
from .memory import ANALYSING, DESCENDING, ESCAPING, REFILLING, Phases
from .multistart import MultiStart, Paused, fill_other_orbitals
from .secants import SecantBasis, SecantPairs

_NEARLY_IDEMPOTENT = 0.15  # the most that an occupation is off


class Build(NamedTuple):
    """What the latest build has shown, and the numbers to judge that by."""

    old: Point  # where the descent stood: at the solver's point, or at a candidate's
    point: Point  # where it stands now
    rotations: Rotations  # of that point's orbitals
    accepted: Flag
    reduction: Scalar
    distance: Scalar
    response: Matrices  # the change of ∇E
    pairs: SecantPairs
    constants: Constants
    coarse: Response | None


class Plan(NamedTuple):
    point: Point
    phases: Phases
    multistart: MultiStart
    request: Request
    result: RESULTS

    def try_orbitals(self, frame: Frame, orbitals: Orbitals, phases: Phases) -> "Plan":
        request = Request.at(frame, orbitals)
        return self._replace(phases=phases, request=request, result=RESULTS.running)


def record_build(
    state: State, trial: Point, constants: Constants, coarse: Response | None
) -> Build:
    """Move to the trial if it is lower, and keep its pair in any case."""
    frame, multistart, responded = state.frame, state.memory.multistart, state.request.respond
    old = tree.branch(multistart.running, multistart.candidate, state.point)
    reduction = frame.reduction(old, trial)
    accepted = ~responded & (~old.idempotent | (reduction > 0))
    point = jax.lax.cond(
        accepted,
        lambda: tree.replace(trial, orbitals=canonicalise(frame, trial.orbitals, trial.fock)),
        lambda: old,
    )
    change = jnp.where(responded, state.request.change, trial.density - old.density)
    change = jnp.where(jnp.isfinite(old.energy), change, 0)  # before the first build there is no F
    response = frame.occupancy * (trial.fock - jnp.where(responded, 0, old.fock))
    distance = jnp.where(responded, 0, tree.norm(change))
    pairs = state.memory.pairs.drop_unless_fitting(
        change, response, state.status.counts["num_evals"] == 1
    )
    pairs = pairs.push(change, response, distance * (not frame.quadratic), accepted)
    rotations = Rotations(frame, point.orbitals)
    shown = accepted, reduction, distance, response, pairs
    return Build(old, point, rotations, *shown, constants, coarse)


def descend(state: State, build: Build, plan: Plan) -> Plan:
    """The next trial. The result is `converged` at a stationary point."""
    frame, point, constants = state.frame, build.point, build.constants
    secants = SecantBasis.from_pairs(build.pairs, constants.nonlinearity, build.coarse)
    descent = _update_descent(state, build, secants)
    origin, has_model, multistart = jax.lax.cond(
        point.idempotent,
        lambda: (point, jnp.array(True), plan.multistart),
        lambda: _leave_guess(state, build),
    )
    rotations = Rotations(frame, origin.orbitals)
    descent, orbitals, arrived = descent.step(rotations, origin, secants, state.tol, constants)
    orbitals = jnp.where(has_model, orbitals, origin.orbitals)
    result = first_result((arrived, RESULTS.converged), (descent.has_collapsed, RESULTS.stalled))
    stability = plan.phases.stability.follow(Rotations(frame, build.old.orbitals), build.rotations)
    phases = plan.phases.enter(DESCENDING, descent=descent, stability=stability)
    plan = Plan(point, phases, multistart, Request.at(frame, orbitals), result)
    may_refill = frame.irreps is not None and frame.irreps.several_are_free
    return _refill_if_due(state, build, plan) if may_refill else plan


def _update_descent(state: State, build: Build, secants: SecantBasis) -> Descent:
    """The radius and the level shift, in the light of the last trial."""
    phases = state.memory.phases
    descent, escaped = phases.descent, phases.current == ESCAPING
    own_trial = build.old.idempotent & (phases.current == DESCENDING)
    learned = build.pairs.ring.head != state.memory.pairs.ring.head
    descent = tree.where(
        own_trial & learned,
        descent.update(secants, build.reduction, build.distance, build.constants),
        descent.shrink(own_trial & ~build.accepted),
    )
    return tree.replace(descent, radius=jnp.where(escaped, phases.escape.radius, descent.radius))


def _leave_guess(state: State, build: Build) -> tuple[Point, Flag, MultiStart]:
    """The first orbitals, and whether a step on the model is to improve them before their build.

    A guess that is not idempotent only lends its F, which the coarse response can carry to them.

    A level shift damps the first step. But if it changes which orbitals are filled, it would hold
    a transition metal in the configuration of the guess, so that step waits for the multi-start. A
    guess that is nearly idempotent, such as a nearby geometry's solution, is a state to stay in.
    """
    frame, multistart, guess = state.frame, state.memory.multistart, build.point
    shifts = jnp.array([0, build.constants.guess_shift], guess.energy.dtype)
    (plain, held), densities = jax.vmap(lambda x: _aufbau_without_ties(frame, guess, x))(shifts)
    nearest = frame.density(guess.orbitals)
    is_state = jnp.max(jnp.abs(jnp.linalg.eigvalsh(guess.density - nearest))) < _NEARLY_IDEMPOTENT
    disputed = ~is_state & fill_other_orbitals(*densities)
    is_first = jnp.isinf(state.point.energy)
    multistart = tree.branch(is_first & ~is_state, multistart.enable(held, disputed), multistart)
    orbitals = jnp.where(disputed, plain, held)
    if build.coarse is None:
        return tree.replace(guess, orbitals=orbitals), jnp.array(False), multistart
    density = jnp.where(disputed, *densities)
    fock = guess.fock + build.coarse(density - guess.density) / frame.occupancy
    first = {"orbitals": canonicalise(frame, orbitals, fock), "density": density, "fock": fock}
    is_modelled = jnp.any(fock != guess.fock)  # in an ensemble, zeros stand for no model
    return tree.replace(guess, **first), is_modelled & ~is_state & ~disputed, multistart


def _aufbau_without_ties(frame: Frame, guess: Point, shift: Scalar) -> tuple[Orbitals, Matrices]:
    """The orbitals and D. It splits a partly filled level, or rounding would choose the minimum.

    Other levels stay degenerate: the derivatives of nearly degenerate ones are noisy.
    """
    places = jnp.arange(len(frame.basis), dtype=shift.dtype)
    ramp = epsilon(shift) ** 0.5 * divide(places, places[frame.functions - 1])
    focks = jnp.stack([guess.fock, guess.fock + frame.orthonormal_fock(jnp.diag(ramp))])
    orbitals = jax.vmap(lambda f: frame.aufbau(guess.density, f, shift))(focks)
    plain, split = zip(orbitals, jax.vmap(frame.density)(orbitals), strict=True)
    return tree.where(tree.norm(split[1] - plain[1]) > epsilon(shift) ** 0.25, split, plain)


def _refill_if_due(state: State, build: Build, plan: Plan) -> Plan:
    old = state.memory.phases
    refill = old.refill.after(old.current == REFILLING, build.accepted, build.point)
    orbitals, due = refill.proposal(state.frame, build.point)
    plan = plan._replace(phases=tree.replace(plan.phases, refill=refill))
    return tree.branch(
        due, plan.try_orbitals(state.frame, orbitals, plan.phases.enter(REFILLING)), plan
    )


def run_multistart(state: State, build: Build, plan: Plan) -> Plan:
    """Let any candidates run, and then send a stationary point on to the stability analysis."""
    plan = jax.lax.cond(
        plan.multistart.running, lambda: _follow_candidate(state, build, plan), lambda: plan
    )
    due = plan.multistart.is_due(plan.point, plan.phases.descent) & (
        plan.phases.current == DESCENDING
    )
    plan = jax.lax.cond(
        due, lambda: _begin_candidate(state.frame, plan, build.constants), lambda: plan
    )

    def begin_analysis() -> Plan:
        rotations = Rotations(state.frame, plan.point.orbitals)
        loewdin = plan.multistart.sites.functions
        stability = plan.phases.stability.begin(rotations, plan.point.fock, loewdin)
        return plan._replace(phases=plan.phases.enter(ANALYSING, stability=stability))

    return jax.lax.cond(plan.result == RESULTS.converged, begin_analysis, lambda: plan)


def _begin_candidate(frame: Frame, plan: Plan, constants: Constants) -> Plan:
    paused = Paused(plan.phases.descent, plan.request.orbitals, plan.result == RESULTS.converged)
    multistart, orbitals = plan.multistart.next_start(frame, plan.point, paused)
    plan = plan._replace(multistart=multistart)
    return jax.lax.cond(
        multistart.running,
        lambda: plan.try_orbitals(frame, orbitals, Phases.start(frame, plan.point, constants)),
        lambda: plan,
    )


def _follow_candidate(state: State, build: Build, plan: Plan) -> Plan:
    """The solver stays where it is until the candidate has won, and resumes if that loses."""
    multistart, candidate, paused = plan.multistart, plan.point, plan.multistart.paused
    pace = jnp.maximum(build.reduction, 0) + plan.phases.descent.predicted
    lost = (plan.result != RESULTS.running) | multistart.is_hopeless(candidate, state.point, pace)
    over = plan._replace(multistart=tree.replace(multistart, builds=jnp.int32(0)))
    onward = plan._replace(
        multistart=tree.replace(multistart, candidate=candidate, builds=multistart.builds + 1)
    )
    phases = plan.phases.enter(DESCENDING, descent=paused.descent)
    resumed = over.try_orbitals(state.frame, paused.orbitals, phases)
    resumed = resumed._replace(result=first_result((paused.arrived, RESULTS.converged)))
    behind = tree.branch(lost, resumed, onward)._replace(point=state.point)
    return tree.branch(multistart.has_won(candidate, state.point), over, behind)


def continue_analysis(plan: Plan, build: Build) -> Plan:
    stability = plan.phases.stability.after(build.rotations, build.point.fock, build.response)
    current, escape = tree.where(
        stability.unstable,
        (jnp.int32(ESCAPING), Escape.start(stability.eigenvalue)),
        (jnp.int32(ANALYSING), plan.phases.escape),
    )
    phases = tree.replace(plan.phases, current=current, stability=stability, escape=escape)
    return plan._replace(phases=phases)


def shorten_escape(plan: Plan) -> Plan:
    return plan._replace(phases=tree.replace(plan.phases, escape=plan.phases.escape.shorten()))


def request_build(frame: Frame, plan: Plan) -> Plan:
    """For the phase that has been entered. A descent has made its request already."""
    point, stability, escape = plan.point, plan.phases.stability, plan.phases.escape
    rotations = Rotations(frame, point.orbitals)

    def of_descent() -> tuple[Request, RESULTS]:
        return plan.request, plan.result

    def of_analysis() -> tuple[Request, RESULTS]:
        probe = rotations.density_change(stability.pending)
        request = Request(point.orbitals, point.density, point.idempotent, probe, jnp.array(True))
        return request, first_result(
            ((stability.builds > 0) & jnp.isnan(stability.eigenvalue), RESULTS.nonfinite),
            (stability.stable | stability.is_exhausted, RESULTS.converged),
        )

    def of_escape() -> tuple[Request, RESULTS]:
        orbitals = escape.orbitals(rotations, point.fock, stability.eigenvector)
        return Request.at(frame, orbitals), first_result((escape.is_hopeless, RESULTS.converged))

    branches = [of_descent, of_analysis, of_escape, of_descent]
    request, result = jax.lax.switch(plan.phases.current, branches)
    return plan._replace(request=request, result=result)
