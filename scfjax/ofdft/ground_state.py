"""The ground state of a system."""

import math
from typing import Unpack

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from ..core.algebra import Closure, cast, epsilon, tree
from ..core.checks import limit_for_each, require_instance, require_memory, require_range
from ..core.loop import (
    AbstractSolve,
    Loop,
    Options,
    Run,
    SolveOptions,
    with_solve_options,
)
from ..core.outcome import RESULTS, Solution, finish
from ..core.scalars import Real, as_leaf
from ..planewave import System
from ..planewave.grid import Field
from ..planewave.pseudopotentials.provenance import warn_if_made_for_another
from . import vacuum
from .derivatives import Outputs, with_derivatives
from .directions.auto import Auto
from .functional import Functional, Problem, as_functional, prepare, read_afresh, with_xc_for
from .kinetic import AbstractKinetic
from .minimiser import AbstractMinimiser
from .state import initial_state, is_state_of
from .step import next_state


@with_solve_options(max_steps=500)
def minimise(
    system: System,
    functional: Functional | AbstractKinetic | None = None,
    solver: AbstractMinimiser | None = None,
    y0: Field | None = None,
    *,
    energy_tol: Real | None = None,
    memory_limit: float | None = None,
    **options: Unpack[SolveOptions],
) -> Solution:
    """Minimise an orbital-free energy over densities with the system's number of electrons.

    Args:
        system: The atoms and the grid.
        functional: A `Functional`, or just its kinetic functional. Default: WGC99.
        solver: The minimiser. Default: `Auto()`.
        y0: A starting φ = √ρ, such as an earlier solution's `value`. None, or all zeros,
            stands for the solver's own start.
        energy_tol: Stop when three successive iterations each change the energy by less than
            this, in Hartree. With both tolerances, the first that is met ends the solve.
        memory_limit: Refuse a solve estimated to need more bytes than this on a device. Default:
            all that the device has.
        **options: The `SolveOptions`. `tol` bounds the root mean square of δL/δφ. If neither
            tolerance is given it is 1e-6, or 1e-4 in float32. `max_steps`, 500 by default, counts
            evaluations of the energy.

    Returns:
        A `Solution` whose `value` is φ, with `energy`, `terms`, `density` and
        `chemical_potential` in atomic units. The energies are NaN if the density collapsed, or
        if the cell has vacuum and the functional needs a reference density.
    """
    require_instance("system", system, System, "scfjax.planewave.System(...)")
    functional, solver = as_functional(functional), Auto() if solver is None else solver
    require_instance("solver", solver, AbstractMinimiser, "ofdft.Auto()")
    require_range("energy_tol", energy_tol, closed=True)
    functional = with_xc_for(system, functional)
    check_memory(system, functional, solver, memory_limit)
    functional = read_afresh(functional, system)
    warn_if_made_for_another(system.pseudopotentials, functional.xc_name)
    checked = Options.of(options, system.dtype, (1e-6, 1e-4) if energy_tol is None else (0, 0))
    least_change = as_leaf(0.0 if energy_tol is None else energy_tol)
    solution = _Minimisation(system, functional, solver, y0, least_change).run(checked)
    return finish(
        solution, options.get("throw", True), lambda failed: vacuum.advice(system, failed)
    )


def check_memory(
    system: System, functional: Functional, solver: AbstractMinimiser, limit: float | None
) -> None:
    arrays = solver.workspace() + sum(term.workspace() for term in functional.terms.values())
    spins = 1 if system.magnetisation is None else 2
    needed = arrays * spins * math.prod(system.shape) * system.dtype.itemsize / system.num_devices
    limit = limit_for_each(limit, system.num_devices)
    require_memory(f"The grid {system.shape}", needed, limit, "Lower the cutoff")


class _Minimisation(AbstractSolve):
    system: System
    functional: Functional
    solver: AbstractMinimiser
    y0: Field | None
    energy_tol: Real

    def prepare(self, options: Options) -> Problem:
        return options.adjoint.guard(prepare(self.system, self.functional))

    def loop(self, prepared: Problem, options: Options) -> Loop:
        given = cast((self.solver, (options.tol, self.energy_tol)), self.system.dtype)
        (solver, tolerances), y0 = options.adjoint.guard((given, self.y0))
        return Loop(
            start=lambda: initial_state(solver, prepared, y0, *tolerances),
            step=Partial(next_state, solver, prepared),
            conclude=lambda run: _solution(self.system, self.functional, run, options),
            is_own=lambda state: is_state_of(prepared, state),
        )


def _solution(system: System, functional: Functional, run: Run, options: Options) -> Solution:
    point, result = run.state.point, run.state.status.result
    rounding, norm = 30 * epsilon(point.phi), point.residual_norm
    limited = (run.state.stopping.tol < rounding) & (norm < 100 * rounding) | (norm < 10 * rounding)
    solution = run.solution(None, limited, residual_norm=norm)

    refused = (result == RESULTS.needs_reference_density) | (result == RESULTS.invalid_problem)
    meaningless = refused | (result == RESULTS.collapsed)
    factor = jnp.where(meaningless, jnp.nan, 1)
    energy, terms = jax.tree.map(lambda x: factor * x, (point.energy, point.energies))
    outputs = Outputs(point.phi, point.phi**2, terms, point.chemical_potential)
    if options.implicit:
        # This makes leaves of whatever the functional holds or closes over, for the derivative.
        pose = Closure(lambda system: prepare(system, functional), system)
        energy, outputs = with_derivatives(
            energy, outputs, pose, system, options.linear_solver(solution)
        )
    phi, density, terms, multiplier = outputs
    found = {
        "energy": energy,
        "terms": terms,
        "density": density,
        "chemical_potential": multiplier[..., 0, 0, 0],
    }
    return tree.replace(solution, value=phi, properties=solution.properties | found)
