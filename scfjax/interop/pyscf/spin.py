"""From restricted orbitals to unrestricted ones."""

from typing import Any

import equinox as eqx
from pyscf import lib

from ... import trust
from ...core.outcome import RESULTS
from ...trust.minimiser import State
from ...trust.solution import add_builds
from ...trust.solve import run_minimiser
from .building import build_problem
from .energies.stepwise import with_stepwise_builds
from .mean_field.kinds import with_two_spins
from .mean_field.refusals import require_supported


def unrestricted(mf: Any) -> Any:
    """A UHF or UKS copy of `mf`, with its orbitals.

    Solving that follows any instability that keeps the molecule's `symmetry`.
    """
    require_supported(mf)
    copy = with_two_spins(mf)
    copy.converged, copy.scf_summary = False, {}
    return copy


def add_spin_stability(
    mf: Any, solution: trust.Solution, options: Any, integral_memory: float
) -> trust.Solution:
    """Spend what a search has left of its budget on whether unrestricted orbitals go lower.

    The answer is None if those builds do not settle it, or if `mf` has no unrestricted form.
    """
    left, stable = int(solution.budget - solution.stats["num_evals"]), None

    def stop_if_unstable(state: State) -> State:
        nonlocal stable
        phases = state.memory.phases
        # An open shell has a gradient at once: its closed orbitals want to polarise.
        if phases.stability.negative or state.point.residual_norm > 30 * state.tol:
            stable = False  # any result ends the loop, before it would follow the instability
            return eqx.tree_at(lambda s: s.status.result, state, RESULTS.stalled)
        stable = True if phases.stable else None
        return state

    try:
        copy = unrestricted(mf)
    except NotImplementedError:
        copy = None
    if copy is not None and left > 0:
        with lib.temporary_env(copy, verbose=0):
            problem = with_stepwise_builds(build_problem(copy, copy.make_rdm1(), integral_memory))
        options = options | {"max_steps": left, "progress": False}
        options |= {"resume": None, "warm_start": None}
        analysis = run_minimiser(problem, trust.Auto(), options, stop_if_unstable)
        solution = add_builds(solution, analysis)
    return solution.of(solution, stable_to_unrestricted=stable)
