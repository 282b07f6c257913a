"""Forces and stress, as derivatives of the energy at fixed bands (Hellmann and Feynman).

They are what `jax.grad` of `solve(...).energy` gives, but from the irreducible k-points alone. With
symmetry they are its symmetric part, which lacks the net force that a coarse grid exerts.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.algebra import epsilon, tree
from ...core.checks import require_instance
from ...core.devices import require_unshared
from ...core.loop import solver_jit
from ...core.outcome import Solution
from ...core.scalars import Flag, Scalar, is_traced
from ...planewave import System
from ...planewave.grid import Field
from ...planewave.relaxation.geometry import Change, Geometry
from ..bands.output import Bands
from ..basis.orbitals import Levels, scale_bands, split
from ..density import band_densities
from ..energy import kohn_sham_energy
from ..model import Model, Setup
from ..problem import Problem


def forces_and_stress(
    problem: Problem, solution: Solution
) -> tuple[Float[Array, "atoms 3"], Float[Array, "3 3"]]:
    """-dF/dR in Hartree/bohr, and (1/Ω) dF/dε in Hartree/bohr³, which is ASE's sign.

    The strain keeps the set of plane waves, so a low cutoff shows as a stress. Both are NaN if the
    solve did not converge, or if its orbitals do not give its density in these plane waves. For
    higher derivatives, differentiate `solve`.
    """
    require_instance("problem", problem, Problem, "ksdft.Problem(system)")
    require_instance("solution", solution, Solution, "ksdft.solve(problem)")
    problem.system.require_single()
    require_unshared(problem.basis.devices)
    problem.require_own(solution.aux.orbitals, "The solution's orbitals")
    if isinstance(solved := solution.properties.get("problem"), Problem):
        _require_same_geometry(problem.system, solved.system)
        # From a file, its plane waves may be in the order that another processor gave them.
        problem = tree.replace(problem, basis=solved.basis)
    return slopes(problem, solution.value, solution.aux, solution.converged, with_stress=True)


def _require_same_geometry(given: System, solved: System) -> None:
    pairs = (given.cell, solved.cell), (given.positions, solved.positions)
    if not is_traced(pairs) and not all(np.allclose(a, b, rtol=0, atol=1e-5) for a, b in pairs):
        raise ValueError("The solution is for another cell or other positions than the problem's.")


@solver_jit
def slopes(
    problem: Problem, density: Field, bands: Bands, converged: Flag, *, with_stress: bool
) -> tuple[Array, Array]:
    """The forces, and the stress or else zeros. The stress takes twice as long to compile."""
    system, geometry = problem.system, Geometry.of(problem.system)

    def energy(change: Change) -> tuple[Scalar, Field]:
        moved = tree.replace(geometry, positions=geometry.positions + change[:-3])
        changed = geometry.changed(change) if with_stress else moved
        setup = tree.replace(problem, system=changed.on(system)).prepare()
        h = setup.hamiltonians(jnp.zeros((problem.num_spins, *system.shape), system.dtype))
        (charges,) = band_densities(h, split(bands.orbitals), _electrons(problem, bands))
        charges = problem.symmetrise(charges)
        return energy_of_bands(setup, bands, charges), charges

    slope, charges = jax.grad(energy, has_aux=True)(geometry.no_change)
    missed = tree.norm(charges / charges.sum() - density / density.sum()) * density.sum()
    is_own = missed <= 2 * bands.change + epsilon(density) ** 0.5 * tree.norm(density)
    slope = jnp.where(converged & is_own, symmetrise_slope(problem, slope), jnp.nan)
    return -slope[:-3], (slope[-3:] + slope[-3:].T) / (2 * geometry.volume)


def energy_of_bands(setup: Setup, bands: Bands, charges: Field) -> Scalar:
    orbitals = split(bands.orbitals)
    partners = scale_bands(_electrons(setup.model, bands), orbitals)
    return kohn_sham_energy(setup, orbitals, partners, charges)


def _electrons(model: Model, bands: Bands) -> Levels:
    return bands.occupations * model.basis.band_weights(bands.eigenvalues)


def symmetrise_slope(problem: Problem, slope: Change) -> Change:
    """From the irreducible k-points to the whole mesh."""
    if problem.symmetry is None:
        return slope
    return problem.symmetry.operations.symmetrise_change(Geometry.of(problem.system).cell, slope)
