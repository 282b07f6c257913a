"""The fifth stage: from the occupied bands to their density, Σ f |ψ|²."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.algebra import epsilon
from ..core.scalars import Scalar
from ..planewave.grid import Field
from .basis.batches import bands_at_once, map_and_sum
from .basis.orbitals import Levels, Orbitals, scale_bands
from .basis.plane_waves import Transform
from .hamiltonian.operator import Hamiltonian, Hamiltonians
from .occupations import Occupations


class Ensemble(NamedTuple):
    """Independent electrons with the density matrix Σ |χ><ψ|, where χ = fψ are the `partners`."""

    free_energy: Scalar
    charges: Float[Array, "spins nx ny nz"]  # electrons at each grid point
    partners: Orbitals
    fermi_levels: Float[Array, " fermi_levels"]
    entropy: Scalar
    levels: Levels


@eqx.filter_jit
def fill_bands(
    h: Hamiltonians, orbitals: Orbitals, occupations: Occupations
) -> tuple[Ensemble, Field]:
    """The ensemble, and its states at the Fermi level, per Hartree and grid point."""
    levels, electrons, states, fermi_levels, entropy, free_energy = occupations
    charges, local_states = band_densities(h, orbitals, electrons, states)
    partners = scale_bands(electrons, orbitals)
    ensemble = Ensemble(free_energy, charges, partners, fermi_levels, entropy, levels)
    return ensemble, local_states.sum(0)


def band_densities(h: Hamiltonians, orbitals: Orbitals, *weights: Levels) -> tuple[Field, ...]:
    """Σ w |ψ|² for each spin and grid point, with each of these sets of weights."""

    def of_band(transform: Transform, orbital: Array, *weights: Scalar) -> Any:
        def square() -> Field:
            values = transform.to_grid(orbital)
            return (values.real**2 + values.imag**2) / values.size

        # Only bands that come one at a time are skipped, as in `map_over_bands`.
        if bands_at_once(orbitals.shape[2], transform.shape, orbital.dtype) > 1:
            found = square()
        else:
            is_used = jnp.stack(weights).max() > epsilon(orbital) ** 1.2
            found = jax.lax.cond(is_used, square, lambda: jnp.zeros(transform.shape, orbital.dtype))
        return tuple(weight * found for weight in weights)

    return _sum_over_bands(h, of_band, len(weights), orbitals, *weights)


@eqx.filter_jit
def pair_density(h: Hamiltonians, orbitals: Orbitals, partners: Orbitals) -> Field:
    """Re Σ ψ* χ for each spin: the charges of the Hermitian part of Σ |χ><ψ|."""

    def of_band(transform: Transform, psi: Array, chi: Array) -> Any:
        values = transform.to_grid(psi).conj() * transform.to_grid(chi)
        return (values.real / values.size,)

    return _sum_over_bands(h, of_band, 1, orbitals, partners)[0]


def _sum_over_bands(
    h: Hamiltonians, of_band: Callable[..., Any], num_fields: int, *arrays: Array
) -> tuple[Field, ...]:
    @jax.checkpoint  # Or reverse mode would keep every band's values on the grid.
    def at_point(h: Hamiltonian, *bands: Array) -> Any:
        size = bands_at_once(len(bands[0]), h.basis.shape, h.potential.dtype)
        zeros = (jnp.zeros_like(h.potential),) * num_fields
        return map_and_sum(lambda band: (None, of_band(h.transform, *band)), bands, size, zeros)

    h = jax.lax.stop_gradient(h)
    return h.map(at_point, *arrays, zeros=(jnp.zeros_like(h.potential),) * num_fields)[1]
