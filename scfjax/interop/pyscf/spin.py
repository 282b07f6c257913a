"""From restricted orbitals to unrestricted ones."""

from typing import Any

from pyscf import lib

from ... import trust
from ...core.algebra import tree
from ...core.outcome import RESULTS, Solution
from ...trust.auto.memory import CHECKING
from ...trust.ground_state import watched_minimum
from ...trust.minimiser import State
from .building import posed
from .mean_field.kinds import require_supported, with_two_spins


def unrestricted(mf: Any) -> Any:
    """A UHF or UKS copy of `mf`, with its orbitals.

    Solving that follows any instability that keeps the molecule's `symmetry`.
    """
    require_supported(mf)
    copy = with_two_spins(mf)
    copy.converged, copy.scf_summary = False, {}
    return copy


def check_spin(mf: Any, options: Any, integral_memory: float) -> tuple[bool | None, list[Solution]]:
    """Whether the solution on `mf` is a minimum among unrestricted orbitals too.

    Returns:
        The answer, or None if `max_steps` did not settle it or `mf` has no unrestricted form; and
        the runs that it took.
    """
    try:
        copy = unrestricted(mf)
    except NotImplementedError:
        return None, []
    with lib.temporary_env(copy, verbose=0):
        problem = posed(copy, copy.make_rdm1(), integral_memory)
    verdict: dict[str, bool | None] = {"stable": None}

    def until_it_leaves(state: State) -> State:
        phases, point = state.memory.phases, state.point
        # An open shell has a gradient at once: its closed orbitals want to polarise.
        if phases.check.negative or point.residual_norm > 30 * state.tol:
            verdict["stable"] = False  # any result ends the loop, before it would follow
            return tree.replace(state, status=tree.replace(state.status, result=RESULTS.stalled))
        if phases.current == CHECKING and phases.stable:
            verdict["stable"] = True
        return state

    run = watched_minimum(problem, trust.Auto(), None, options, until_it_leaves)
    return verdict["stable"], [run]
