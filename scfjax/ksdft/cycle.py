"""One cycle of the Kohn-Sham map ρ → F(ρ) (Marks and Luke 2008, Eqs. I.1 and I.2)."""

import equinox as eqx
import jax.numpy as jnp

from ..core.algebra import fermi, sqrt, tree
from ..core.scalars import Scalar
from ..planewave.grid import Field, Grid
from .bands.band_count import capacities
from .bands.eigensolver import SPARE_BANDS, diagonalise, least_tolerance
from .bands.output import Bands, place_on_devices
from .basis.orbitals import Levels, Orbitals, join
from .density import Ensemble, fill_bands
from .model import Setup
from .occupations import occupy
from .potential import effective_potential
from .response.ensemble import with_linear_response

_SCREENING = 0.3  # 1/bohr², the square of a thin metal's Thomas-Fermi wavevector


def cycle(setup: Setup, density: Field, previous: Bands, tolerances: Levels) -> tuple[Field, Bands]:
    """The residual F(ρ) - ρ for the mixer, and the bands, each to its tolerance on |Hψ - εψ|."""
    model = setup.model

    potential, energy_correction = effective_potential(setup, density)
    hamiltonians = setup.hamiltonians(potential)
    levels, orbitals, errors = diagonalise(model, hamiltonians, previous.orbitals, tolerances)
    occupations = occupy(model, levels, capacities(model, levels))
    ensemble, states = fill_bands(hamiltonians, orbitals, occupations)  # the output density
    ldos = model.symmetrise(states / model.system.grid.volume_element)

    # No derivative passes through the eigensolver. Perturbation theory supplies them.
    ensemble = with_linear_response(ensemble, model, hamiltonians, orbitals)
    residual, bands = _read_off(setup, density, ensemble, energy_correction, previous)
    error = jnp.max(errors * tree.stop_gradient(bands.occupations))
    bands = tree.replace(bands, ldos=ldos, orbitals=join(orbitals), eigensolver_error=error)
    return residual, place_on_devices(model, bands)


@eqx.filter_jit
def known_cycle(
    setup: Setup, ensemble: Ensemble, orbitals: Orbitals, density: Field, bands: Bands
) -> tuple[Field, Bands]:
    """The cycle at a density whose ensemble and orbitals are at hand, for its derivatives."""
    potential, energy_correction = effective_potential(setup, density)
    ensemble = with_linear_response(ensemble, setup.model, setup.hamiltonians(potential), orbitals)
    return _read_off(setup, density, ensemble, energy_correction, bands)


def _read_off(
    setup: Setup, density: Field, ensemble: Ensemble, energy_correction: Scalar, bands: Bands
) -> tuple[Field, Bands]:
    """The residual, and the `bands` with all that the ensemble tells of them."""
    model, mu = setup.model, ensemble.fermi_levels[:, None, None]
    output = model.symmetrise(ensemble.charges) / model.system.grid.volume_element
    residual = output.reshape(density.shape) - density
    return residual, tree.replace(
        bands,
        free_energy=jnp.where(setup.ions.valid, ensemble.free_energy + energy_correction, jnp.nan),
        fermi_level=mu.reshape(bands.fermi_level.shape),
        eigenvalues=ensemble.levels,
        occupations=fermi.occupations(ensemble.levels, mu, model.temperature),
        change=tree.norm(residual),
        level_shift=level_shift(model.system.grid, residual),
    )


def level_shift(grid: Grid, residual: Field) -> Scalar:
    """The root mean square of the potential that its long waves have in a Thomas-Fermi gas."""
    kernel = 4 * jnp.pi * jnp.exp(-grid.q_squared) / (grid.q_squared + _SCREENING)
    charge = residual.reshape(-1, *grid.shape).sum(0)
    return sqrt(2 * grid.quadratic_form({(0, 0): kernel**2}, charge) / grid.volume)


def accurate_cycle(setup: Setup, density: Field, previous: Bands) -> tuple[Field, Bands]:
    """With the empty bands accurate too, as a derivative needs them."""
    tol = jnp.clip(1e-4 * previous.change, least_tolerance(density), 1e-4)
    tolerances = jnp.full_like(previous.eigenvalues, tol).at[..., -SPARE_BANDS:].set(jnp.sqrt(tol))
    return cycle(setup, density, previous, tolerances)
