"""One SCF cycle at a geometry, with the forces that it gives before the density has converged.

The input density is that of the free atoms, which moves with them, plus that of the bonds. The
forces have the correction of Chan, Bohnen and Ho (1993): the slope of ∫ (V_out - V_in) ρ_in.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from ... import mixers
from ...core.algebra import cast, epsilon, tree
from ...core.derivatives import LinearSolver
from ...core.outcome import RESULTS, first_result
from ...core.scalars import Flag, Real, Scalar
from ...mixers.iteration import Iteration
from ...planewave import System
from ...planewave.grid import Field
from ...planewave.relaxation.derivatives import GroundState
from ...planewave.relaxation.geometry import Change, Geometry, Point
from ...planewave.relaxation.solve import AbstractRelaxer
from ...planewave.relaxation.state import State
from ..bands.band_count import needs_more_bands
from ..bands.output import Bands, initial_bands
from ..basis.orbitals import Coefficients
from ..cycle import accurate_cycle
from ..guess.superposition import FreeAtoms, initial_density
from ..postprocess.forces import energy_of_bands, symmetrise_slope
from ..potential import effective_potential
from ..preconditioners.defaults import mixer_for
from ..problem import Problem
from ..scf.adaptive_tolerance import adaptive_cycle, first_change
from ..scf.derivatives import energy_and_density
from ..scf.stopping import Stopping, energy_error
from .force_error import ForceError


class Electrons(eqx.Module):
    """What a cycle starts from.

    Attributes:
        bonds: The input density less the free atoms', times the cell's volume.
        moments: Those that the free atoms have, or None without spin.
        bands: Those of the last cycle.
        mixer: The state of the mixer.
    """

    bonds: Field
    moments: Float[Array, " atoms"] | None
    bands: Bands
    mixer: mixers.MixerState
    force_error: ForceError


class AbstractKohnShamRelaxer(AbstractRelaxer):
    """Each step is a cycle. A subclass chooses the next density and geometry.

    Attributes:
        start: The first geometry, which `y0` and the `orbitals` are for.
    """

    problem: Problem
    mixer: mixers.AbstractMixer
    atoms: FreeAtoms
    start: Geometry
    y0: Field
    orbitals: Coefficients
    may_add_bands: Any  # an array, so that both values share one compilation

    def at(self, geometry: Geometry) -> Problem:
        return tree.replace(self.problem, system=geometry.on(self.system))

    def free_density(self, geometry: Geometry, moments: Array | None) -> Field:
        problem = tree.replace(self.at(geometry), initial_magnetisation=moments)
        return initial_density(problem, self.atoms)

    def bonds_of(self, density: Field, geometry: Geometry, moments: Array | None) -> Field:
        return (density - self.free_density(geometry, moments)) * geometry.volume

    def first_state(self, mixer: mixers.MixerState, memory: Any, tol: Real) -> State:
        moments = cast(self.problem.moments, self.y0.dtype)
        bands = initial_bands(self.problem, self.orbitals, first_change(self.system, self.y0))
        bonds, error = self.bonds_of(self.y0, self.start, moments), self.start.no_change
        electrons = Electrons(bonds, moments, bands, mixer, ForceError.unknown(error))
        return State.first(self.freedom, self.start, self.y0, electrons, memory, tol)

    def cycle(self, state: State) -> tuple[State, Point, Field]:
        """The state with its new status and bands, the point that was tried, and its F(ρ) - ρ."""
        geometry, electrons, counts = state.geometry, state.electrons, state.status.counts

        def energy(change: Change) -> tuple[Scalar, Any]:
            changed = geometry.changed(change)
            setup = self.at(changed).prepare()
            density = (
                self.free_density(changed, electrons.moments) + electrons.bonds / changed.volume
            )
            fixed, given = tree.stop_gradient((setup, density))
            given = fixed.model.symmetrise(given)
            residual, bands = adaptive_cycle(fixed, given, electrons.bands)
            output, found = given + residual, (given, residual, bands, setup.ions.valid)
            charges = output.reshape(-1, *given.shape[-3:]) * fixed.model.system.grid.volume_element
            before, after = jax.lax.map(
                lambda x: effective_potential(fixed, x)[0], jnp.stack([given, output])
            )
            correction = (
                jnp.sum((after - before) * density) * setup.model.system.grid.volume_element
            )
            return energy_of_bands(setup, bands, charges) + correction, found

        slope, found = jax.grad(energy, has_aux=True)(geometry.no_change)
        (density, residual, bands, is_valid), problem = found, self.at(geometry)
        slope, grid = symmetrise_slope(problem, slope), problem.system.grid
        # The first cycle's bands are too rough for the residual to tell the error.
        error = jnp.where(counts["num_evals"] > 0, energy_error(grid, residual), jnp.inf)
        force_error = electrons.force_error.after(slope, error, counts["num_moves"])
        trial = Point(geometry, bands.free_energy, slope, density, error, force_error.estimate)

        # Occupied spare bands may pass on the way, unless more can be added.
        failure = first_result(
            (~is_valid, RESULTS.invalid_problem),
            (
                state.is_relaxed(self.freedom, trial) & needs_more_bands(bands),
                RESULTS.too_few_bands,
            ),
            otherwise=Stopping(grid, None, self.may_add_bands)(
                residual, bands, counts["num_evals"] + 1
            ),
        )
        state = tree.replace(
            state, electrons=tree.replace(electrons, bands=bands, force_error=force_error)
        )
        return state.evaluated(self.freedom, trial, failure, jnp.int32(1)), trial, residual

    def inherited(self, earlier: State, fresh: State) -> Electrons:
        """For a warm start."""
        return tree.replace(earlier.electrons, force_error=fresh.electrons.force_error)

    def gives_energy_of(self, state: State) -> Flag:
        point, last = state.point, state.electrons.bands
        energy = accurate_cycle(self.at(point.geometry).prepare(), point.density, last)[
            1
        ].free_energy
        return abs(energy - point.energy) <= point.error + epsilon(energy) ** 0.5 * abs(energy)

    def ground_state(self, state: State) -> GroundState:
        found = state.point.density, state.electrons.bands
        return Partial(_ground_state, self.problem, tree.stop_gradient(self.mixer), *found)


def _ground_state(
    problem: Problem,
    mixer: mixers.AbstractMixer,
    density: Field,
    bands: Bands,
    system: System,
    solver: LinearSolver,
) -> tuple[Scalar, Field]:
    problem = tree.replace(problem, system=system)
    bound = mixer_for(tree.stop_gradient(problem), mixer)
    iteration = Iteration(
        Partial(accurate_cycle, problem.prepare()), bound, density, bands, 0.0, of_map=False
    )
    return energy_and_density(problem, (iteration, density, bands), solver)[:2]
