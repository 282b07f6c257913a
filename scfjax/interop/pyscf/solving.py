"""Converge a mean-field object, and leave it as its own `kernel()` would."""

from typing import Any, Unpack

import jax
import numpy as np
from pyscf import scf

from ... import trust
from ...core.algebra import tree
from ...core.loop import SolveOptions, with_solve_options
from ...core.outcome import Solution, finish
from ...trust.ground_state import MAX_STEPS, watched_minimum
from ...trust.search.solver import COST
from .cycles import Cycles, is_watched
from .energies import INTEGRAL_MEMORY, builder_for
from .kinds import is_a, is_smeared, require_supported
from .occupations import with_better_irreps, with_builds_of
from .posing import other_guesses, posed
from .results import MolecularOrbitals, fill_in, require_same_problem
from .smearing import require_fermi_dirac, solve_smeared
from .spin import check_spin


@with_solve_options(max_steps=MAX_STEPS)
def solve(
    mf: Any,
    solver: trust.AbstractMinimiser | None = None,
    dm0: Any = None,
    *,
    integral_memory: float = INTEGRAL_MEMORY,
    **options: Unpack[SolveOptions],
) -> Solution:
    """Converge `mf` and fill it in, as `mf.kernel()` would; also if the solve fails.

    Args:
        mf: A PySCF mean-field object.
        solver: The solver. Default: `trust.Auto()`. With smearing it is a mixer, by default
            `mixers.Auto()`.
        dm0: A starting density matrix in PySCF's convention. By default the start is the
            orbitals on `mf`, or without any the guess that `mf.init_guess` names.
        integral_memory: As for `problem`.
        **options: The `SolveOptions`. `tol` bounds ‖FDS - SDF‖, and defaults to the smaller of
            `mf.conv_tol_grad` and the root of `mf.conv_tol`. With smearing it bounds the change of
            D, and defaults to a hundredth of that.
            `max_steps`, 1000 by default, counts Fock and response builds; `mf.max_cycle` is not
            used.

    Returns:
        The `Solution` of `trust.minimise`. After a `Search` among restricted orbitals it also has
        `stable_to_unrestricted`, which is None if the budget did not settle that.
    """
    return solve_within(np.inf, mf, solver, dm0, integral_memory, options)


def solve_within(
    most_cycles: float, mf: Any, solver: Any, dm0: Any, integral_memory: float, given: Any
) -> Solution:
    require_supported(mf)
    if is_smeared(mf):
        require_fermi_dirac(mf)
        if isinstance(solver, trust.AbstractMinimiser):
            raise TypeError("With smearing the solver must be from scfjax.mixers, not from trust.")
        integral_memory = 0  # its loop runs in Python in any case
    mf.dump_flags()
    if dm0 is None and mf.mo_coeff is not None and mf.mo_occ is not None:
        dm0 = mf.make_rdm1()
    problem, options = posed(mf, dm0, integral_memory), given | {"throw": False}
    if options["tol"] is None:
        options["tol"] = min(mf.conv_tol_grad or np.inf, mf.conv_tol**0.5)
        # With smearing, the error of `e_tot` is of first order.
        options["tol"] *= 0.01 if is_smeared(mf) else 1
    builder = builder_for(mf, problem.energy)
    cycles = Cycles(builder, problem.unstacked(problem.guess), options["tol"], most_cycles)
    if mf.chkfile:
        scf.chkfile.save_mol(mf.mol, mf.chkfile)
    mf.pre_kernel(dict(cycles.names))
    if is_smeared(mf):
        return finish(solve_smeared(builder, problem, solver, cycles, options), given["throw"])

    solver, earlier = solver or trust.Auto(), []
    # A user's own orbitals are a choice of state.
    any_irreps = dm0 is None and problem.irreps is not None and problem.irreps.compete
    if isinstance(solver, trust.Search):
        solver = tree.replace(solver, guesses=(*solver.guesses, *other_guesses(mf)))
        if any_irreps and solver.budget is None and options["max_steps"] is MAX_STEPS:
            problem, solver, earlier = _begun_as_auto(problem, solver, options)
    watch = cycles.watch if is_watched(mf) or np.isfinite(most_cycles) else None
    solution = watched_minimum(problem, solver, None, options, watch)
    if any_irreps and isinstance(solver, trust.Auto) and solution.stable:
        solution = with_better_irreps(problem, solver, solution, options)
    seen = jax.device_get(solution)
    found = MolecularOrbitals.of(
        mf, seen.orbital_energies, seen.orbitals, seen.occupations, seen.fock
    )
    if seen.state.best.feasible:
        require_same_problem(builder, seen.value, float(seen.energy), found)
    count = cycles.count if watch else int(np.sum(_moved(seen.history)))
    fill_in(builder, bool(seen.converged), float(seen.energy), found, count)
    if isinstance(solver, trust.Search) and seen.converged and not is_a(mf, "UHF"):
        solution = _with_spin_check(mf, solution, solver, options, integral_memory)
    return finish(with_builds_of(solution, earlier), given["throw"])


def _begun_as_auto(
    problem: trust.Problem, search: trust.Search, options: Any
) -> tuple[trust.Problem, trust.Search, list[Solution]]:
    """With free irreps `Auto` is several descents. A search goes on from where they end."""
    auto = trust.Auto()
    first = watched_minimum(problem, auto, None, options, None)
    first = with_better_irreps(problem, auto, first, options)
    rest = tree.replace(search, budget=(COST - 1) * int(first.stats["num_evals"]))
    return tree.replace(problem, guess=problem.stacked(first.value)), rest, [first]


def _moved(history: dict[str, np.ndarray]) -> np.ndarray:
    return (history["accepted"] > 0) & np.isfinite(history["energy"])


def _with_spin_check(
    mf: Any, solution: Solution, search: trust.Search, options: Any, integral_memory: float
) -> Solution:
    """Spend what is left of the budget on whether unrestricted orbitals would go lower."""
    left = int(search.budget_of(solution.state.memory) - solution.stats["num_evals"])
    stable, checks = None, []
    if left > 0:
        options = options | {"max_steps": left, "resume": None, "progress": False}
        stable, *checks = check_spin(mf, options, integral_memory)
    properties = solution.properties | {"stable_to_unrestricted": stable}
    return with_builds_of(tree.replace(solution, properties=properties), checks)
