"""Forces and stress, as derivatives of the free energy at a fixed input density.

They are what `jax.grad` of `solve(...).energy` gives, but from the irreducible k-points alone.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.algebra import cast, tree
from ...core.checks import require_instance
from ...core.loop import solver_jit
from ...core.outcome import Solution
from ...core.scalars import Flag, Scalar
from ...planewave.grid import Field
from ..bands.eigensolver import least_tolerance
from ..bands.output import Bands
from ..cycle import cycle
from ..problem import Problem
from ..scf.adaptive_tolerance import band_tolerances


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
    system = cast(problem.system, problem.system.dtype)
    tol = jnp.maximum(2 * bands.eigensolver_error, least_tolerance(density))

    def energy(positions: Array, strain: Array) -> Scalar:
        deformed = tree.replace(problem, system=system.moved(positions).strained(strain))
        setup = deformed.prepare()
        return cycle(setup, density, bands, band_tolerances(setup.model, bands, tol))[1].free_energy

    gradient, slope = jax.grad(energy, (0, 1))(system.positions, jnp.zeros((3, 3), system.dtype))
    forces, stress = -gradient, (slope + slope.T) / (2 * system.grid.volume)
    if problem.symmetry is not None:
        operations = problem.symmetry.operations
        forces = operations.symmetrise_vectors(system.cell, forces)
        stress = operations.symmetrise_tensor(system.cell, stress)
    return jnp.where(converged, forces, jnp.nan), jnp.where(converged, stress, jnp.nan)
