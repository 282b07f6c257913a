"""A relaxation in the shared loop, and its solution."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
from jax.tree_util import Partial
from jaxtyping import Array, Float

from ...core import outcome
from ...core.algebra import cast, epsilon, tree
from ...core.checks import require_range
from ...core.loop import AbstractSolve, Loop, Options, Run
from ...core.outcome import RESULTS
from ...core.scalars import Flag, Real, Scalar
from ...core.storage import restore_warm
from ..grid import Field
from ..system import System
from .derivatives import GroundState, with_derivatives
from .freedom import Freedom
from .state import State


class Relaxed(outcome.Solution):
    """A `scfjax.Solution` of `ofdft.relax` or `ksdft.relax`, in atomic units.

    Its `value` is the positions, and its `residual_norm` the largest force on what may move. In its
    `stats`, `"num_evals"` counts the electrons' evaluations, and `"num_moves"` the atoms' moves.

    Attributes:
        system (scfjax.planewave.System): With the relaxed cell and positions.
        cell: The relaxed one.
        energy: The free energy, without the pressure's work.
        enthalpy: With it.
        forces: On all atoms, the fixed ones too.
        stress: (1/Ω) dE/dε, which is ASE's sign.
        density: With a leading 2 if there is spin.
    """

    if TYPE_CHECKING:
        value: Float[Array, "atoms 3"]
        system: System
        cell: Float[Array, "3 3"]
        energy: Scalar
        enthalpy: Scalar
        forces: Float[Array, "atoms 3"]
        stress: Float[Array, "3 3"]
        density: Field


class AbstractRelaxer(eqx.Module):
    """A family's electrons, with a method that moves the atoms. It closes over nothing."""

    system: System
    freedom: Freedom

    @abc.abstractmethod
    def init(self, tol: Real) -> State: ...

    @abc.abstractmethod
    def step(self, state: State) -> State: ...

    @abc.abstractmethod
    def carry_over(self, earlier: State, fresh: State) -> State:
        """`fresh`, with the `electrons` and the `memory` that a warm start takes over."""

    @abc.abstractmethod
    def gives_energy_of(self, state: State) -> Flag:
        """Whether a stored state has the energy that it would have here."""

    @abc.abstractmethod
    def ground_state(self, state: State) -> GroundState:
        """Around a state that has converged."""


def options_of(given: Any, system: System) -> Options:
    require_range("tol", given["tol"])
    options = Options.of(given, system.dtype, (1e-4, 1e-3))
    if not options.implicit:
        raise NotImplementedError("`relax` has implicit derivatives only, and no `Unrolled` ones.")
    return options


def with_system(solution: Relaxed, start: System) -> Relaxed:
    return Relaxed.of(solution, system=start.with_geometry(solution.cell, solution.value))


def advise_new_grid(failed: Relaxed) -> str:
    if failed.result != RESULTS.invalid_problem or failed.stats["num_moves"] == 0:
        return ""
    return " Here the structure has outgrown its grid. Build a new system where it has come to."


class Relaxation(AbstractSolve[Relaxed]):
    make_relaxer: Callable[[], AbstractRelaxer]

    def loop(self, prepared: None, options: Options) -> Loop:
        relaxer = self.make_relaxer()
        relaxer = tree.replace(relaxer, freedom=cast(relaxer.freedom, relaxer.system.dtype))
        seen, tol = options.adjoint.guard((relaxer, options.tol))
        return Loop(
            start=lambda: _with_warm_start(seen, seen.init(tol), options.warm),
            step=Partial(type(seen).step, seen),
            conclude=lambda run: _solution(relaxer, run, options),
            is_own=lambda state: state.keeps_to(seen.freedom) & seen.gives_energy_of(state),
        )


def _with_warm_start(relaxer: AbstractRelaxer, fresh: State, warm: Any) -> State:
    """What may move starts where the earlier relaxation has ended, if that has converged."""
    if warm is None:
        return fresh
    earlier = restore_warm(warm, fresh)
    geometry = relaxer.freedom.nearest(earlier.point.geometry)
    state = relaxer.carry_over(earlier, tree.replace(fresh, geometry=geometry))
    return tree.where(earlier.status.result == RESULTS.converged, state, fresh)


def _solution(relaxer: AbstractRelaxer, run: Run, options: Options) -> Relaxed:
    point, freedom = run.state.point, relaxer.freedom
    force = tree.stop_gradient(freedom).largest_force(point)
    solution = run.solution(None, force < 1e3 * epsilon(force), residual_norm=force)
    point, enthalpy = with_derivatives(
        point,
        relaxer.ground_state(run.state),
        relaxer.system,
        freedom,
        options.linear_solver(solution),
    )
    virial, geometry = point.slope[-3:], point.geometry
    return Relaxed.of(
        solution,
        value=geometry.positions,
        cell=geometry.cell,
        energy=point.energy,
        enthalpy=enthalpy,
        forces=-point.slope[:-3],
        stress=(virial + virial.T) / (2 * geometry.volume),
        density=point.density,
    )
