"""One cycle of the Kohn-Sham map ρ → F(ρ) (Marks and Luke 2008, Eqs. I.1 and I.2)."""

import jax.numpy as jnp

from ..core.algebra import fermi, tree
from ..planewave.grid import Field
from .bands.band_count import capacities
from .bands.eigensolver import SPARE_BANDS, diagonalise, least_tolerance
from .bands.output import Bands, place_on_devices
from .basis.orbitals import Levels, join
from .density import fill_bands
from .model import Setup
from .occupations import occupy
from .potential import effective_potential
from .response.ensemble import with_linear_response


def cycle(setup: Setup, density: Field, previous: Bands, tolerances: Levels) -> tuple[Field, Bands]:
    """The residual F(ρ) - ρ for the mixer, and the bands, each to its tolerance on |Hψ - εψ|."""
    model, volume_element = setup.model, setup.model.system.grid.volume_element

    potential, energy_correction = effective_potential(setup, density)
    hamiltonians = setup.hamiltonians(potential)
    levels, orbitals, errors = diagonalise(model, hamiltonians, previous.orbitals, tolerances)
    occupations = occupy(model, levels, capacities(model, levels))
    ensemble, states = fill_bands(hamiltonians, orbitals, occupations)  # the output density

    # No derivative passes through the eigensolver. Perturbation theory supplies them.
    ensemble = with_linear_response(ensemble, model, hamiltonians, orbitals)
    residual = model.symmetrise(ensemble.charges).reshape(density.shape) / volume_element - density

    mu = ensemble.fermi_levels[:, None, None]
    fractions = fermi.occupations(ensemble.levels, mu, model.temperature)
    bands = Bands(
        free_energy=jnp.where(setup.ions.valid, ensemble.free_energy + energy_correction, jnp.nan),
        fermi_level=mu.reshape(previous.fermi_level.shape),
        eigenvalues=ensemble.levels,
        occupations=fractions,
        ldos=model.symmetrise(states / volume_element),
        orbitals=join(orbitals),
        change=tree.norm(residual),
        eigensolver_error=jnp.max(errors * tree.stop_gradient(fractions)),
    )
    return residual, place_on_devices(model, bands)


def accurate_cycle(setup: Setup, density: Field, previous: Bands) -> tuple[Field, Bands]:
    """With the empty bands accurate too, as a derivative needs them."""
    tol = jnp.clip(1e-4 * previous.change, least_tolerance(density), 1e-4)
    tolerances = jnp.full_like(previous.eigenvalues, tol).at[..., -SPARE_BANDS:].set(jnp.sqrt(tol))
    return cycle(setup, density, previous, tolerances)
