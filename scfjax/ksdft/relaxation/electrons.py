"""One SCF cycle at a geometry, with the forces that it gives before the density has converged.

The input density is that of the free atoms, which moves with them, plus that of the bonds. So the
slope of Harris and Foulkes's energy has the correction of Chan, Bohnen and Ho (1993) in it.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from ... import mixers
from ...core.algebra import tree
from ...core.derivatives import LinearSolver
from ...core.outcome import RESULTS, first_result
from ...core.scalars import Flag, Scalar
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
from ..guess.superposition import FreeAtoms, initial_density
from ..postprocess.forces import harris_foulkes, symmetrise_slope
from ..preconditioners.defaults import mixer_for
from ..problem import Problem
from ..scf.adaptive_tolerance import adaptive_cycle, first_change
from ..scf.derivatives import energy_and_density
from ..scf.stopping import Stopping, energy_error


class Electrons(eqx.Module):
    """What a cycle starts from.

    Attributes:
        bonds: The input density less the free atoms', times the cell's volume.
        bands: Those of the last cycle.
        mixer: The state of the mixer.
    """

    bonds: Field
    bands: Bands
    mixer: mixers.MixerState


class AbstractKohnShamRelaxer(AbstractRelaxer):
    """Each step is a cycle. A subclass chooses the next density and geometry."""

    problem: Problem
    mixer: mixers.AbstractMixer
    atoms: FreeAtoms
    y0: Field
    orbitals: Coefficients
    may_add_bands: Any  # an array, so that both values share one compilation

    def at(self, geometry: Geometry) -> Problem:
        return tree.replace(self.problem, system=geometry.on(self.system))

    def density(self, geometry: Geometry, bonds: Field) -> Field:
        return initial_density(self.at(geometry), self.atoms) + bonds / geometry.volume

    def first_electrons(self) -> tuple[Field, Bands]:
        """The bonds and the bands."""
        bonds = (self.y0 - initial_density(self.problem, self.atoms)) * self.system.grid.volume
        return bonds, initial_bands(self.problem, self.orbitals, first_change(self.system, self.y0))

    def cycle(self, state: State) -> tuple[State, Point, Field, Bands]:
        """The state with its new status, the point that was tried, its F(ρ) - ρ, and its bands."""
        geometry, bonds, previous = state.geometry, state.electrons.bonds, state.electrons.bands

        def energy(change: Change) -> tuple[Scalar, Any]:
            changed = geometry.changed(change)
            setup, density = self.at(changed).prepare(), self.density(changed, bonds)
            fixed, given = tree.stop_gradient((setup, density))
            given = fixed.model.symmetrise(given)
            residual, bands = adaptive_cycle(fixed, given, previous)
            found = given, residual, bands, setup.ions.valid
            return harris_foulkes(setup, density, given + residual, bands), found

        slope, (density, residual, bands, valid) = jax.grad(energy, has_aux=True)(
            geometry.no_change
        )
        problem = self.at(geometry)
        # The first cycle's bands are too rough for the residual to tell the error.
        error = jnp.where(state.has_begun, energy_error(problem.system.grid, residual), jnp.inf)
        trial = Point(geometry, bands.free_energy, symmetrise_slope(problem, slope), density, error)
        failure = self._failure(state, trial, bands, valid)
        return state.evaluated(self.freedom, trial, failure, jnp.int32(1)), trial, residual, bands

    def _failure(self, state: State, trial: Point, bands: Bands, valid: Flag) -> RESULTS:
        """Occupied spare bands may pass on the way, unless more can be added."""
        count = state.status.counts["num_evals"] + 1
        would_end = state.is_relaxed(self.freedom, trial)
        return first_result(
            (~valid, RESULTS.invalid_problem),
            (would_end & needs_more_bands(bands), RESULTS.too_few_bands),
            otherwise=Stopping(self.system.grid, None, self.may_add_bands)(
                trial.density, bands, count
            ),
        )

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
    iteration = Iteration(None, bound, density, bands, 0.0, of_map=False)
    return energy_and_density(problem, (iteration, density, bands), solver)[:2]
