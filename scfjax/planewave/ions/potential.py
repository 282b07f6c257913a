"""What the ions contribute: a potential for the electrons, and their own repulsion."""

import math

import equinox as eqx
import jax.numpy as jnp

from ...core.algebra.tree import total
from ...core.scalars import Flag, Scalar
from ..grid import Field, Grid, Spectrum, TabulatedGrid, scale
from ..system import System
from .ewald import ewald_energy
from .structure_factor import exact_structure_factor, mesh_structure_factor

ATOM_WIDTH = 1.7  # bohr
_REACH = 2.6  # bohr past an atom's covalent radius, where vacuum begins


class Ions(eqx.Module):
    """The ions' potential on the grid and their Ewald energy, in Hartree.

    `valid` is False if a traced geometry has overlapping atoms or non-finite numbers, or has
    been deformed too far from the one that its grid was made for.
    """

    potential: Field
    energy: Scalar
    valid: Flag
    charges: Spectrum  # Σ Z exp(-iq·R)
    core: Field | None = None  # the density of the cores, if any potential has a core correction
    footprints: Spectrum | None = None  # Gaussians of height 1, whose reach is three widths

    def num_ffts(self, system: System) -> int:
        """Those that it took to make these for the system."""
        return system.particle_mesh * len(system.pseudopotentials) + 1 + (self.core is not None)

    def overlapping_atoms(self, grid: Grid, width: float = ATOM_WIDTH) -> Field:
        """A rough density: each ion's electrons in a Gaussian around it. It takes one FFT."""
        form = jnp.exp(-grid.q_squared * (width**2 / 2)) / grid.volume_element
        return grid.ifft(scale(form, self.charges))


def ions(system: System) -> Ions:
    """V(r) = (1/Ω) Σ_q Σ_species v(q) S(q) exp(iq·r), and Ewald's sum."""
    if not isinstance(grid := system.grid, TabulatedGrid):
        grid = TabulatedGrid(grid)
    fractional = jnp.matmul(system.positions, grid.reciprocal.T, precision="highest") / (2 * jnp.pi)
    fractional -= jnp.floor(fractional)
    structure_factor = mesh_structure_factor if system.particle_mesh else exact_structure_factor
    potentials, charge_spectra, point_charges, cores, footprints = [], [], [], [], []
    per_volume = 1 / grid.volume_element
    for name, sites in system.sites.items():
        pseudopotential, weights = (
            system.pseudopotentials[name],
            jnp.asarray(sites.present, grid.dtype),
        )
        atoms = fractional if len(system.pseudopotentials) == 1 else fractional[sites.atoms]
        factor = structure_factor(grid, atoms, weights)
        potentials.append(scale(pseudopotential(grid.q) * per_volume, factor))
        charge_spectra.append(scale(jnp.asarray(pseudopotential.valence, grid.dtype), factor))
        if (core := pseudopotential.core_charge(grid.q)) is not None:
            cores.append(scale(core * per_volume, factor))
        variance = jnp.asarray(((sites.radius + _REACH) / 3) ** 2, grid.dtype)
        gaussian = (2 * math.pi * variance) ** 1.5 * jnp.exp(-grid.q_squared * variance / 2)
        footprints.append(scale(gaussian, factor))
        charges = weights * jnp.asarray(pseudopotential.valence, grid.dtype)
        point_charges.append((atoms, charges, sites.present))
    spectrum = total(charge_spectra)
    atoms, charges, present = map(jnp.concatenate, zip(*point_charges, strict=True))
    energy, trusted = ewald_energy(
        grid, system.pair_plan, system.spans, atoms, charges, present, spectrum
    )
    potential = grid.ifft(total(potentials))
    core = grid.ifft(total(cores)) if cores else None
    return Ions(
        potential, energy, trusted & jnp.isfinite(energy), spectrum, core, total(footprints)
    )
