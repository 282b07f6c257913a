"""Converge a mean-field object, and leave it as its own `kernel()` would."""

from typing import Any, Unpack

import jax
import numpy as np
from pyscf import scf
from pyscf.lib import logger

from ... import trust
from ...core.algebra import tree
from ...core.loop import SolveOptions, keeping_programs, with_solve_options
from ...core.outcome import Solution, finish
from ...trust.ground_state import MAX_STEPS, Watch, watched_minimum
from ...trust.search.solver import COST
from ...trust.symmetry import irreps_in_force
from .building import posed
from .energies.assembly import INTEGRAL_MEMORY
from .energies.host import builder_for
from .mean_field.builder import Builder
from .mean_field.cycles import Cycles, is_watched
from .mean_field.guesses import density_of_orbitals, other_guesses
from .mean_field.kinds import is_a, is_smeared, refuse, require_fermi_dirac, require_supported
from .mean_field.results import MolecularOrbitals, fill_in, require_same_problem
from .occupations import with_better_irreps, with_builds_of
from .smearing import solve_smeared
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
        `stable_to_unrestricted`, which is None if that could not be settled.
    """
    return solve_within(np.inf, mf, solver, dm0, integral_memory, options)


@keeping_programs()
def solve_within(
    most_cycles: float, mf: Any, solver: Any, dm0: Any, integral_memory: float, given: Any
) -> Solution:
    require_supported(mf)
    _require_fitting_solver(mf, solver)
    integral_memory = 0 if is_smeared(mf) else integral_memory  # its loop is in Python anyway
    mf.dump_flags()
    dm0 = density_of_orbitals(mf) if dm0 is None else dm0
    problem, options = posed(mf, dm0, integral_memory), given | {"throw": False}
    _require_symmetric(mf, problem)
    options["tol"] = _default_tolerance(mf) if options["tol"] is None else options["tol"]
    builder = builder_for(mf, problem.energy)
    cycles = Cycles(builder, problem.unstacked(problem.guess), options["tol"], most_cycles)
    if mf.chkfile:
        scf.chkfile.save_mol(mf.mol, mf.chkfile)
    mf.pre_kernel(dict(cycles.names))
    if is_smeared(mf):
        return finish(solve_smeared(builder, problem, solver, cycles, options), given["throw"])

    watch = cycles.watch if is_watched(mf) or np.isfinite(most_cycles) else None
    if isinstance(solver, trust.Search):
        solver = tree.replace(solver, guesses=(*solver.guesses, *other_guesses(mf)))
    # A user's own orbitals are a choice of state.
    solver, solution, earlier = _lowest(
        problem, solver or trust.Auto(), dm0 is None, options, watch
    )
    _leave_on_object(builder, jax.device_get(solution), cycles.count if watch else None)
    if isinstance(solver, trust.Search) and mf.converged and not is_a(mf, "UHF"):
        solution = _with_spin_check(mf, solution, solver, options, integral_memory)
    return finish(with_builds_of(solution, earlier), given["throw"])


def _require_fitting_solver(mf: Any, solver: Any) -> None:
    family, kind = "trust", trust.AbstractMinimiser
    if is_smeared(mf):
        from ...mixers import AbstractMixer

        require_fermi_dirac(mf)
        family, kind = "mixers", AbstractMixer
    if solver is not None and not isinstance(solver, kind):
        raise TypeError(
            f"With{'' if is_smeared(mf) else 'out'} smearing the solver must be from "
            f"scfjax.{family}; got {type(solver).__module__}.{type(solver).__name__}. A starting "
            "density is passed as `dm0=`."
        )


def _require_symmetric(mf: Any, problem: trust.Problem) -> None:
    """Whatever takes `mf` afterwards would trust its symmetry, and the labels of its orbitals."""
    with jax.enable_x64(True):
        irreps = irreps_in_force(problem)
    if irreps is not None and not irreps.hold:
        refuse(mf, "a core Hamiltonian or a get_veff that breaks `mol.symmetry` (turn that off)")


def _default_tolerance(mf: Any) -> float:
    """With smearing, the error of `e_tot` is of first order."""
    return min(mf.conv_tol_grad or np.inf, mf.conv_tol**0.5) * (0.01 if is_smeared(mf) else 1)


def _lowest(
    problem: trust.Problem, solver: Any, from_a_guess: bool, options: Any, watch: Watch | None
) -> tuple[Any, Solution, list[Solution]]:
    """The solver as it ran, its solution, and any runs that went before it."""
    any_irreps, earlier = from_a_guess and problem.irreps is not None and problem.irreps.compete, []
    unlimited = isinstance(solver, trust.Search) and not solver.budget
    if any_irreps and unlimited and options["max_steps"] is MAX_STEPS:
        problem, solver, earlier = _begun_as_auto(problem, solver, options)
    solution = watched_minimum(problem, solver, None, options, watch)
    if any_irreps and isinstance(solver, trust.Auto) and solution.stable:
        solution = with_better_irreps(problem, solver, solution, options)
    return solver, solution, earlier


def _leave_on_object(builder: Builder, seen: Solution, cycles: int | None) -> None:
    mf, energy = builder.mf, float(seen.energy)
    found = MolecularOrbitals.of(
        mf, seen.orbital_energies, seen.orbitals, seen.occupations, seen.fock
    )
    if seen.state.best.feasible:
        require_same_problem(builder, seen.value, energy, found)
    cycles = int(np.sum(_moved(seen.history))) if cycles is None else cycles
    fill_in(builder, bool(seen.converged), energy, found, cycles)
    if seen.state.remark:
        logger.warn(mf, seen.state.remark.strip())


def _begun_as_auto(
    problem: trust.Problem, search: trust.Search, options: Any
) -> tuple[trust.Problem, trust.Search, list[Solution]]:
    """With free irreps `Auto` is several descents. A search goes on from where they end."""
    auto = trust.Auto()
    first = watched_minimum(problem, auto, None, options, None)
    first = with_better_irreps(problem, auto, first, options)
    rest = tree.replace(search, budget=(COST - 1) * int(first.stats["num_evals"]))
    return tree.replace(problem, guess=problem.stacked(first.value)), rest, [first]


def _moved(history: dict[str, Any]) -> np.ndarray:
    return (history["accepted"] > 0) & np.isfinite(history["energy"])


def _with_spin_check(
    mf: Any, solution: Solution, search: trust.Search, options: Any, integral_memory: float
) -> Solution:
    """Spend what is left of the budget on whether unrestricted orbitals would go lower."""
    left = int(search.budget_of(solution.state.memory) - solution.stats["num_evals"])
    stable, checks = None, []
    if left > 0:
        options = options | {"max_steps": left, "resume": None, "progress": False}
        stable, checks = check_spin(mf, options, integral_memory)
    properties = solution.properties | {"stable_to_unrestricted": stable}
    return with_builds_of(tree.replace(solution, properties=properties), checks)
