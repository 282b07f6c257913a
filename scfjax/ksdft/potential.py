"""The first stage: from a density to the local potential V = V_ions + δE/δρ, E = E_H + E_xc."""

import jax
from jaxtyping import Array, Float

from ..core.algebra import tree
from ..core.scalars import Scalar
from ..planewave import Density
from ..planewave.density import require_scalar_energy
from ..planewave.grid import Field
from .model import Setup


def effective_potential(
    setup: Setup, density: Field
) -> tuple[Float[Array, "spins nx ny nz"], Scalar]:
    """V, and the energy E - ∫ρ δE/δρ + E_ions that Harris and Foulkes add to that of the bands."""
    model, ions, grid = setup.model, setup.ions, setup.model.system.grid
    expected = grid.shape if model.num_spins == 1 else (2, *grid.shape)
    if density.shape != expected:
        raise ValueError(f"The density has shape {density.shape}; it must be {expected}.")

    def hartree_and_xc(rho: Field) -> Scalar:
        total = Density(grid, rho)
        require_scalar_energy("`xc`", xc := model.xc(total.with_core(ions.core)))
        return grid.quadratic_form({(0, 0): grid.coulomb}, total.rho) + xc

    energy, gradient = jax.value_and_grad(hartree_and_xc)(density.astype(grid.dtype))
    potential = (gradient / grid.volume_element + ions.potential).reshape(-1, *grid.shape)
    return model.symmetrise(potential), energy - tree.dot(gradient, density) + ions.energy
