"""Forces and stress, as derivatives of the free energy at a fixed input density.

They are what `jax.grad` of `solve(...).energy` gives, but from the irreducible k-points alone.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.algebra import tree
from ...core.checks import require_instance
from ...core.loop import solver_jit
from ...core.outcome import Solution
from ...core.scalars import Flag, Scalar
from ...planewave.grid import Field
from ...planewave.relaxation.geometry import Change, Geometry
from ..bands.output import Bands
from ..basis.orbitals import scale_bands, split
from ..density import pair_density
from ..model import Setup
from ..potential import effective_potential
from ..problem import Problem


def forces_and_stress(
    problem: Problem, solution: Solution
) -> tuple[Float[Array, "atoms 3"], Float[Array, "3 3"]]:
    """-dF/dR in Hartree/bohr, and (1/Ω) dF/dε in Hartree/bohr³, which is ASE's sign.

    The strain keeps the set of plane waves, so a low cutoff shows as a stress. Both are NaN if the
    solve did not converge. For higher derivatives, differentiate `solve`.
    """
    require_instance("problem", problem, Problem, "ksdft.Problem(system)")
    require_instance("solution", solution, Solution, "ksdft.solve(problem)")
    problem.system.require_single()
    problem.require_own(solution.aux.orbitals, "The solution's orbitals")
    return _slopes(problem, solution.value, solution.aux, solution.converged)


@solver_jit
def _slopes(problem: Problem, density: Field, bands: Bands, converged: Flag) -> tuple[Array, Array]:
    system, geometry = problem.system, Geometry.of(problem.system)

    def energy(change: Change) -> Scalar:
        changed = geometry.changed(change)
        setup = tree.replace(problem, system=changed.on(system)).prepare()
        return harris_foulkes(setup, density * geometry.volume / changed.volume, None, bands)

    slope = symmetrise_slope(problem, jax.grad(energy)(geometry.no_change))
    slope = jnp.where(converged, slope, jnp.nan)
    return -slope[:-3], (slope[-3:] + slope[-3:].T) / (2 * geometry.volume)


def harris_foulkes(setup: Setup, density: Field, output: Field | None, bands: Bands) -> Scalar:
    """The free energy of an input `density` but for a constant, while its `bands` are held fixed.

    That gives its first derivatives by the geometry. `output` is the bands' density, if known.
    """
    potential, correction = effective_potential(setup, density)
    h, model, orbitals = setup.hamiltonians(potential), setup.model, split(bands.orbitals)
    electrons = bands.occupations * model.basis.band_weights(bands.eigenvalues)
    partners = scale_bands(electrons, orbitals)
    if output is None:
        charges = pair_density(h, orbitals, partners)
    else:
        charges = output.reshape(potential.shape) * model.system.grid.volume_element
    return h.expectation(orbitals, partners, jax.lax.stop_gradient(charges)) + correction


def symmetrise_slope(problem: Problem, slope: Change) -> Change:
    """From the irreducible k-points to the whole mesh."""
    if problem.symmetry is None:
        return slope
    return problem.symmetry.operations.symmetrise_change(Geometry.of(problem.system).cell, slope)
