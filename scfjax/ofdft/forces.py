"""Forces and stress, as derivatives of the energy at a fixed φ (Hellmann and Feynman).

They are what `jax.grad` of `minimise(...).energy` gives, without tracing the solve again.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.algebra import cast
from ..core.devices import require_unshared
from ..core.loop import solver_jit
from ..core.scalars import Scalar
from ..planewave import System
from ..planewave.grid import Field
from . import sphere
from .functional import Functional, functional_for, prepare
from .kinetic import AbstractKinetic


def _energy(system: System, functional: Functional, phi: Field) -> Scalar:
    require_unshared(system.mesh)
    problem = prepare(system, functional)
    if jnp.shape(phi) != problem.shape:
        raise ValueError(f"φ has shape {jnp.shape(phi)}; it must be {problem.shape}.")
    return problem.energy(sphere.normalise(problem, cast(phi, system.dtype)))


def forces(
    system: System, functional: Functional | AbstractKinetic | None, phi: Field
) -> Float[Array, "atoms 3"]:
    """-dE/dR in Hartree/bohr, for the ground state's φ, which is its solution's `value`."""
    return _forces(system, functional_for(system, functional), phi)


@solver_jit
def _forces(system: System, functional: Functional, phi: Field) -> Float[Array, "atoms 3"]:
    return -jax.grad(lambda r: _energy(system.moved(r), functional, phi))(system.positions)


def stress(
    system: System, functional: Functional | AbstractKinetic | None, phi: Field
) -> Float[Array, "3 3"]:
    """(1/Ω) dE/dε in Hartree/bohr³, which is ASE's sign. The kernels follow the cell."""
    return _stress(system, functional_for(system, functional), phi)


@solver_jit
def _stress(system: System, functional: Functional, phi: Field) -> Float[Array, "3 3"]:
    zero = jnp.zeros((3, 3), system.dtype)
    slope = jax.grad(lambda strain: _energy(system.strained(strain), functional, phi))(zero)
    return (slope + slope.T) / (2 * system.grid.volume)
