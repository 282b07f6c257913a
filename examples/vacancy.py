"""The formation energy of a relaxed vacancy in aluminium, and its slope by the functional.

With the built-in potential it comes out a quarter below the measured value.
"""

import jax
from ase.build import bulk

from scfjax import ofdft
from scfjax.interop.ase import system
from scfjax.planewave import HARTREE

jax.config.update("jax_enable_x64", True)

MEASURED = 0.66  # eV, by positron annihilation (Triftshäuser, 1975)

atoms = bulk("Al", a=4.03, cubic=True).repeat(3)
crystal = system(atoms)
del atoms[0]
vacancy = system(atoms, grid=crystal.shape).scaled((107 / 108) ** (1 / 3))  # the same per atom


def formation_energy(gamma):
    functional = ofdft.WGC99(gamma=gamma)
    perfect = ofdft.minimise(crystal, functional).energy
    return (ofdft.relax(vacancy, functional).energy - 107 / 108 * perfect) * HARTREE


formation, slope = jax.value_and_grad(formation_energy)(2.7)
print(
    f"Formation energy {formation:.3f} eV; measured {MEASURED} eV. Its slope by γ: {slope:.3f} eV"
)
assert abs(formation - MEASURED) < 0.2
