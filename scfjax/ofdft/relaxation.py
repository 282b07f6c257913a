"""The relaxation of a structure, with a minimisation of the density at each geometry."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import ArrayLike

from ..core.algebra import Closure, epsilon, tree
from ..core.derivatives import LinearSolver
from ..core.loop import SolveOptions, with_solve_options
from ..core.loop.batching import member_loop
from ..core.outcome import RESULTS, finish, first_result
from ..core.scalars import Flag, Real, Scalar
from ..core.storage import to_plain
from ..planewave import System
from ..planewave.grid import Field
from ..planewave.relaxation.bfgs import Curvature, move_by_bfgs
from ..planewave.relaxation.derivatives import GroundState
from ..planewave.relaxation.freedom import Freedom
from ..planewave.relaxation.geometry import Change, Geometry, Point
from ..planewave.relaxation.solve import (
    AbstractRelaxer,
    Relaxation,
    Relaxed,
    advise_new_grid,
    options_of,
    with_system,
)
from ..planewave.relaxation.state import State
from . import sphere, vacuum
from .derivatives import energy_and_density
from .functional import Functional, Problem, prepare
from .ground_state import checked_parts
from .kinetic import AbstractKinetic
from .minimisers.base import AbstractMinimiser
from .minimisers.state import State as DensityState
from .minimisers.warm_start import WarmStart
from .terms import density_shape

if TYPE_CHECKING:
    import optimistix as optx

_MOST_EVALUATIONS = 500  # at one geometry
# The density's tolerance is about the error of a force, in atomic units.
_LOOSEST, _OF_LAST_FORCE, _OF_TOL = 1e-4, 0.003, 0.01


@with_solve_options(max_steps=200)
def relax(
    system: System,
    functional: Functional | AbstractKinetic | None = None,
    solver: "AbstractMinimiser | optx.AbstractMinimiser | None" = None,
    *,
    fixed: Sequence[int] | ArrayLike | None = None,
    cell: bool | Sequence[bool] | ArrayLike = False,
    pressure: Real | None = None,
    memory_limit: float | None = None,
    **options: Unpack[SolveOptions],
) -> Relaxed:
    """Move the atoms, and the cell if asked, to the nearest minimum of the energy.

    Args:
        system: The atoms at their start. The grid keeps its shape.
        functional: As in `minimise`.
        solver: For the density at each geometry, as in `minimise`.
        fixed: Atoms that keep their place in the cell: their indices, or a boolean for each atom
            or each Cartesian coordinate.
        cell: Whether it relaxes. Three booleans free only those of the axes x, y and z, and 3×3
            choose among the entries of the strain.
        pressure: On the cell, in Hartree/bohr³.
        memory_limit: As in `minimise`.
        **options: The `SolveOptions`. `tol` bounds the largest force in Hartree/bohr, and defaults
            to 1e-4, or 1e-3 in float32. `max_steps`, 200 by default, counts geometries.
    """
    functional, minimiser = checked_parts(system, functional, solver, memory_limit)
    freedom = Freedom.of(system, fixed, cell, pressure, holds_centre=not functional.has_extra_terms)
    relaxation = Relaxation(eqx.Partial(_Relaxer, system, freedom, functional, minimiser))
    found = with_system(relaxation.run(options_of(options, system)), system)
    return finish(
        found,
        options.get("throw", True),
        lambda failed: vacuum.suggest_reference(system, failed) + advise_new_grid(failed),
    )


class _Relaxer(AbstractRelaxer):
    build_problem: Callable[[System], Problem]
    solver: AbstractMinimiser

    def __init__(
        self, system: System, freedom: Freedom, functional: Functional, solver: AbstractMinimiser
    ) -> None:
        self.system, self.freedom, self.solver = system, freedom, solver
        # This makes leaves of whatever the functional holds or closes over, for the derivative.
        self.build_problem = Closure(lambda system: prepare(system, functional), system)

    def init(self, tol: Real) -> State:
        geometry = Geometry.of(self.system)
        phi = jnp.zeros(density_shape(self.system), self.system.dtype)
        is_ours = isinstance(self.solver, AbstractMinimiser)
        memory = to_plain(self.solver.init_memory(phi)) if is_ours else None
        electrons = WarmStart(phi, jnp.array(False), memory, geometry)
        return State.first(self.freedom, geometry, phi, electrons, Curvature.unknown(geometry), tol)

    def carry_over(self, earlier: State, fresh: State) -> State:
        return tree.replace(
            fresh, electrons=earlier.electrons, memory=earlier.memory.carried_over()
        )

    def step(self, state: State) -> State:
        """Minimise the density at the new geometry, and move on."""
        geometry = state.geometry

        def energy(change: Change) -> tuple[Scalar, DensityState]:
            problem = self.build_problem(geometry.changed(change).on(self.system))
            found = self._minimise(tree.stop_gradient(problem), state)
            return problem.energy(sphere.normalise(problem, found.point.phi)), found

        slope, found = jax.grad(energy, has_aux=True)(geometry.no_change)
        point, status = found.point, found.status
        errors = geometry.volume * point.residual_norm**2, point.residual_norm
        trial = Point(geometry, point.energy, slope, point.phi**2, *errors)
        was_tightest = found.stopping.tol <= _least_tolerance(state.tol)
        is_stuck = was_tightest & ~state.may_move(self.freedom, trial)
        failure = first_result(
            (status.running, RESULTS.stalled),
            (status.result != RESULTS.converged, status.result),
            (is_stuck & ~state.is_relaxed(self.freedom, trial), RESULTS.precision_limit),
        )
        state = state.evaluated(self.freedom, trial, failure, status.counts["num_evals"])
        move = functools.partial(move_by_bfgs, self.system, self.freedom, state, trial)
        state = jax.lax.cond(state.may_move(self.freedom, trial), move, lambda: state)

        memory = None if state.electrons.memory is None else to_plain(found.memory)
        electrons = WarmStart(point.phi, jnp.array(True), memory, geometry)
        return tree.replace(state, electrons=electrons)

    def _minimise(self, problem: Problem, state: State) -> DensityState:
        """As far as the forces need it, going by the last ones."""
        least = _least_tolerance(state.tol)
        wanted = jnp.minimum(_OF_LAST_FORCE * state.status.metrics["residual_norm"], _LOOSEST)
        return member_loop(
            lambda x: x.status.running & (x.status.counts["num_evals"] < _MOST_EVALUATIONS),
            lambda x: self.solver.step(problem, x),
            state.electrons.first_state(self.solver, problem, None, tol=jnp.fmax(wanted, least)),
            branches=True,
        )

    def gives_energy_of(self, state: State) -> Flag:
        problem = self.build_problem(state.electrons.geometry.on(self.system))
        stored = state.status.metrics["energy"]
        close = epsilon(stored) ** (2 / 3) * abs(stored)
        return abs(problem.energy(state.electrons.phi) - stored) <= close

    def ground_state(self, state: State) -> GroundState:
        return Partial(_ground_state, self.build_problem, state.point.energy, state.electrons.phi)


def _least_tolerance(force_tol: Scalar) -> Scalar:
    return jnp.maximum(_OF_TOL * force_tol, 800 * epsilon(force_tol))


def _ground_state(
    build_problem: Any, energy: Scalar, phi: Field, system: System, solver: LinearSolver
) -> tuple[Scalar, Field]:
    return energy_and_density(build_problem(system), energy, phi, solver)
