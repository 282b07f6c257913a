"""Converge a mean-field object, and leave it as its own `kernel()` would."""

from typing import Any, Unpack

import equinox as eqx
import jax
import numpy as np
from pyscf import scf
from pyscf.lib import logger

from ... import trust
from ...core.loop import SolveOptions, use_disk_cache, with_solve_options
from ...core.outcome import finish
from ...trust import Solution
from ...trust.solve import MAX_STEPS, run_minimiser
from ...trust.symmetry import check_symmetry
from .assembly import INTEGRAL_MEMORY
from .building import build_problem
from .energies.host import builder_for
from .energies.stepwise import with_stepwise_builds
from .mean_field import FockBuilder, is_a, is_smeared, refuse
from .mean_field.cycles import Cycles, is_watched
from .mean_field.guesses import density_of_orbitals
from .mean_field.refusals import require_supported
from .mean_field.results import MolecularOrbitals, fill_in, require_same_problem
from .smearing import solve_with_smearing
from .spin import add_spin_stability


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
        What `trust.minimise(problem(mf))` gives for the same `tol`.
    """
    return solve_within(np.inf, mf, solver, dm0, integral_memory, options)


@use_disk_cache(small_programs=True)
def solve_within(
    most_cycles: float, mf: Any, solver: Any, dm0: Any, integral_memory: float, given: Any
) -> Solution:
    """`solve`, which stops after `most_cycles` moves to new orbitals."""
    require_supported(mf)
    if not isinstance(solver, eqx.Module | None):
        kind = type(solver).__name__
        raise TypeError(f"`solver` is a {kind}, and no solver. A start is passed as `dm0=`.")
    integral_memory = 0 if is_smeared(mf) else integral_memory  # its loop is in Python anyway
    mf.dump_flags()
    dm0, is_search = (
        density_of_orbitals(mf) if dm0 is None else dm0,
        isinstance(solver, trust.Search),
    )
    problem = with_stepwise_builds(build_problem(mf, dm0, integral_memory, for_search=is_search))
    _require_symmetric(mf, problem)
    tol = _default_tolerance(mf) if given["tol"] is None else given["tol"]
    options = given | {"tol": tol, "throw": False}
    builder = builder_for(mf, problem.energy)
    cycles = Cycles(builder, problem.drop_spin_axis(problem.guess), tol, most_cycles)
    if mf.chkfile:
        scf.chkfile.save_mol(mf.mol, mf.chkfile)
    mf.pre_kernel(dict(cycles.names))
    if is_smeared(mf):
        solution = solve_with_smearing(builder, problem, solver, cycles, options)
        return finish(solution, given["throw"])

    watch = cycles.watch if is_watched(mf) or np.isfinite(most_cycles) else None
    solution = run_minimiser(problem, solver, options, watch)
    _leave_on_object(builder, jax.device_get(solution), cycles.count if watch else None)
    if is_search and mf.converged and not is_a(mf, "UHF"):
        solution = add_spin_stability(mf, solution, options, integral_memory)
    return finish(solution, given["throw"])


def _require_symmetric(mf: Any, problem: trust.Problem) -> None:
    """Whatever takes `mf` afterwards would trust its symmetry, and the labels of its orbitals."""
    with jax.enable_x64(True):
        irreps = check_symmetry(problem).irreps
    if irreps is not None and not irreps.hold:
        refuse(mf, "a core Hamiltonian or a get_veff that breaks `mol.symmetry` (turn that off)")


def _default_tolerance(mf: Any) -> float:
    """With smearing, the error of `e_tot` is of first order."""
    return min(mf.conv_tol_grad or np.inf, mf.conv_tol**0.5) * (0.01 if is_smeared(mf) else 1)


def _leave_on_object(builder: FockBuilder, seen: Solution, cycles: int | None) -> None:
    mf, energy = builder.mf, float(seen.energy)
    found = MolecularOrbitals.of(mf, seen.properties)
    if seen.state.best.idempotent:
        require_same_problem(builder, seen.value, energy, found)
    if cycles is None:
        cycles = int(np.sum((seen.history["accepted"] > 0) & np.isfinite(seen.history["energy"])))
    fill_in(builder, bool(seen.converged), energy, found, cycles)
    if seen.state.remark:
        logger.warn(mf, seen.state.remark.strip())
