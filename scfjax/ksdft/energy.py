"""The Kohn-Sham energy of given bands, whose slopes at self-consistency are the ground state's.

Harris and Foulkes's has the same ones, but they would hold the slope of the potential too, and so
take far longer to compile.
"""

import jax.numpy as jnp

from ..core.algebra import tree
from ..core.scalars import Scalar
from ..planewave.grid import Field
from .basis.orbitals import Orbitals
from .density import Ensemble
from .model import Setup
from .potential import external_potential, interaction_energies


def kohn_sham_energy(
    setup: Setup, orbitals: Orbitals, partners: Orbitals, charges: Field
) -> Scalar:
    """Of the density matrix Σ |χ><ψ|, which puts these `charges` on each spin's grid points."""
    h = setup.hamiltonians(jnp.broadcast_to(external_potential(setup), charges.shape))
    density = (
        charges if len(charges) == 2 else charges[0]
    ) / setup.model.system.grid.volume_element
    interactions = tree.total(interaction_energies(setup, density))
    return h.expectation(orbitals, partners, charges) + interactions + setup.ions.energy


def mermin_functional(ensemble: Ensemble, params: tuple[Setup, Orbitals]) -> Scalar:
    """E - TS, which at a fixed ensemble changes as the free energy does. μN supplies dF/dN."""
    setup, orbitals = params
    energy = kohn_sham_energy(setup, orbitals, ensemble.partners, ensemble.charges)
    heat = setup.model.temperature * ensemble.entropy
    return energy - heat + tree.dot(ensemble.fermi_levels, setup.model.electrons)
