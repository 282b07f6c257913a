"""The first stage: from a density to the local potential V = V_ions + V_external + δE/δρ.

E is the electrons' interaction, E_H + E_xc.
"""

import equinox as eqx
import jax
from jaxtyping import Array, Float

from ..core.algebra import tree
from ..core.scalars import Scalar
from ..planewave import Density
from ..planewave.density import require_scalar_energy
from ..planewave.grid import Field
from .model import Setup


@eqx.filter_jit
def effective_potential(
    setup: Setup, density: Field
) -> tuple[Float[Array, "spins nx ny nz"], Scalar]:
    """V, and the energy E - ∫ρ δE/δρ + E_ions that Harris and Foulkes add to that of the bands."""
    model, ions, grid = setup.model, setup.ions, setup.model.system.grid
    expected = grid.shape if model.num_spins == 1 else (2, *grid.shape)
    if density.shape != expected:
        raise ValueError(f"The density has shape {density.shape}; it must be {expected}.")
    with_slope = jax.value_and_grad(lambda rho: tree.total(interaction_energies(setup, rho)))
    energy, gradient = with_slope(density.astype(grid.dtype))
    potential = (gradient / grid.volume_element + external_potential(setup)).reshape(
        -1, *grid.shape
    )
    return model.symmetrise(potential), energy - tree.dot(gradient, density) + ions.energy


def external_potential(setup: Setup) -> Field:
    """The ions' local one, with any of the user's."""
    ions, added = setup.ions.potential, setup.model.potential
    return ions if added is None else ions + added


def interaction_energies(setup: Setup, rho: Field) -> dict[str, Scalar]:
    grid = setup.model.system.grid
    density = Density(grid, rho)
    require_scalar_energy("`xc`", xc := setup.model.xc(density.with_core(setup.ions.core)))
    return {"hartree": grid.quadratic_form({(0, 0): grid.coulomb}, density.rho), "xc": xc}
