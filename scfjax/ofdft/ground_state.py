"""The ground state of a system."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from ..core import outcome
from ..core.algebra import Closure, cast, epsilon, tree
from ..core.checks import limit_for_each, require_instance, require_memory, require_range
from ..core.derivatives import refuse_short_path
from ..core.devices import require_unshared
from ..core.loop import AbstractSolve, Loop, Options, Run, SolveOptions, with_solve_options
from ..core.outcome import RESULTS, finish
from ..core.scalars import Real, Scalar, as_leaf
from ..planewave import System
from ..planewave.grid import Field
from ..planewave.pseudopotentials.provenance import warn_if_made_for_another
from . import vacuum
from .derivatives import Outputs, with_derivatives
from .functional import Functional, Problem, functional_for, prepare
from .kinetic import AbstractKinetic
from .minimisers.auto import Auto
from .minimisers.base import AbstractMinimiser
from .minimisers.state import is_state_of
from .minimisers.warm_start import WarmStart
from .terms import density_shape

if TYPE_CHECKING:
    import optimistix as optx


class Solution(outcome.Solution):
    """A `scfjax.Solution` of `ofdft.minimise`, in Hartree atomic units. Its `value` is φ = √ρ.

    Attributes:
        energy: The total energy; the free energy if there is a temperature.
        terms: The same term by term, such as `"kinetic"` and `"hartree"`.
        density: Electrons per bohr³ on the grid, with a leading axis of two if there is spin.
        chemical_potential: dE/dN, for each spin if there is spin.
        cell: The system's.
        positions: The system's. They tell a warm start how far the atoms have moved.
    """

    if TYPE_CHECKING:
        value: Field
        energy: Scalar
        terms: dict[str, Scalar]
        density: Field
        chemical_potential: Float[Array, "*spins"]
        cell: Float[Array, "3 3"]
        positions: Float[Array, "atoms 3"]


@with_solve_options(max_steps=500)
def minimise(
    system: System,
    functional: Functional | AbstractKinetic | None = None,
    solver: "AbstractMinimiser | optx.AbstractMinimiser | None" = None,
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
        solver: One of this package's minimisers, or one of optimistix's. Default: `Auto()`.
        y0: A starting φ = √ρ, such as an earlier solution's `value`. None, or all zeros,
            stands for the solver's own start. A `warm_start` comes before either, unless it has
            failed or the atoms have moved far since.
        energy_tol: Stop when three successive iterations each change the energy by less than
            this, in Hartree. With both tolerances, the first that is met ends the solve.
        memory_limit: Refuse a solve estimated to need more bytes than this on a device. Default:
            all that the device has.
        **options: The `SolveOptions`. `tol` bounds the root mean square of δL/δφ. If neither
            tolerance is given it is 1e-6, or 1e-4 in float32. `max_steps`, 500 by default, counts
            evaluations of the energy, or the steps of a minimiser from optimistix.

    Returns:
        A `Solution`. Its energies are NaN if the density collapsed, or if the cell has vacuum
        and the functional needs a reference density.
    """
    require_range("energy_tol", energy_tol, closed=True)
    functional, minimiser = checked_parts(system, functional, solver, memory_limit)
    checked = Options.of(options, system.dtype, (1e-6, 1e-4) if energy_tol is None else (0, 0))
    if (earlier := options.get("warm_start")) is not None:
        checked = tree.replace(checked, warm=WarmStart.of(earlier, checked.warm, system))
    least_change = as_leaf(0.0 if energy_tol is None else energy_tol)
    solution = _Minimisation(system, functional, minimiser, y0, least_change).run(checked)
    return finish(
        solution,
        options.get("throw", True),
        lambda failed: vacuum.suggest_reference(system, failed),
    )


def checked_parts(
    system: System, functional: Any, solver: Any, memory_limit: float | None
) -> tuple[Functional, AbstractMinimiser]:
    """The functional and the minimiser, from what a user has passed."""
    require_instance("system", system, System, "scfjax.planewave.System(...)")
    system.require_single()
    require_unshared(system.mesh)
    functional, minimiser = functional_for(system, functional), _as_minimiser(solver, system)
    _require_memory(system, functional, minimiser, memory_limit)
    warn_if_made_for_another(system.pseudopotentials, functional.xc_name)
    return functional, minimiser


def _as_minimiser(solver: Any, system: System) -> Any:
    if solver is None or isinstance(solver, AbstractMinimiser):
        return Auto() if solver is None else solver
    from .minimisers.optimistix import OptimistixMinimiser  # late, so other scripts start sooner

    return OptimistixMinimiser(solver, density_shape(system))


def _require_memory(
    system: System, functional: Functional, solver: AbstractMinimiser, limit: float | None
) -> None:
    arrays = solver.workspace() + sum(term.workspace() for term in functional.terms.values())
    needed = arrays * math.prod(density_shape(system)) * system.dtype.itemsize / system.num_devices
    limit = limit_for_each(limit, system.num_devices)
    require_memory(f"The grid {system.shape}", needed, limit, "Lower the cutoff")


class _Minimisation(AbstractSolve[Solution]):
    system: System
    functional: Functional
    solver: AbstractMinimiser
    y0: Field | None
    energy_tol: Real

    def prepare(self, options: Options) -> Problem:
        return options.adjoint.guard(prepare(self.system, self.functional))

    def loop(self, prepared: Problem, options: Options) -> Loop:
        given = self.solver, self.y0, options.tol, self.energy_tol
        solver, y0, tol, energy_tol = options.adjoint.guard(given)
        init = solver.init if options.warm is None else partial(options.warm.first_state, solver)
        return Loop(
            start=lambda: init(prepared, y0, tol=tol, energy_tol=energy_tol),
            step=Partial(lambda solver, *args: solver.step(*args), solver, prepared),
            conclude=lambda run: _solution(self.system, self.functional, run, options),
            is_own=lambda state: is_state_of(prepared, state),
        )


def _solution(system: System, functional: Functional, run: Run, options: Options) -> Solution:
    point, result = run.state.point, run.state.status.result
    # A failure is put down to the precision if the residual is near its own rounding error.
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
        build_problem = Closure(lambda system: prepare(system, functional), system)
        energy, outputs = with_derivatives(
            energy, outputs, build_problem, system, options.linear_solver(solution)
        )
    else:
        outputs = refuse_short_path(outputs, solution, run.state.stopping.tol, system)
    phi, density, terms, multiplier = outputs
    found = {"energy": energy, "terms": terms, "density": density}
    found |= cast({"cell": system.cell, "positions": system.positions}, system.dtype)
    return Solution.of(solution, value=phi, chemical_potential=multiplier[..., 0, 0, 0], **found)
