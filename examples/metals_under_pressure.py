"""The bulk modulus of Pd, and the moment of Fe by its volume, as implicit derivatives.

The k-meshes are coarse, so that it takes a few minutes.
"""

import jax
import numpy as np
from ase.build import bulk
from ase.units import Bohr, GPa, Hartree

from scfjax import ksdft
from scfjax.interop.ase import system

jax.config.update("jax_enable_x64", True)
STEP = 0.002  # in the volume, for the finite differences


def solver(atoms, potential, cutoff, **options):
    """The solution at a multiple of the volume, in the same plane waves."""
    atoms.set_initial_magnetic_moments(None)
    crystal = system(atoms, dict.fromkeys(atoms.symbols, potential), cutoff=4 * cutoff)
    problem = ksdft.Problem(crystal, kpoints=(4, 4, 4), xc="PBE", symmetry=True, **options)
    return lambda v: ksdft.solve(problem.with_system(crystal.scaled(v ** (1 / 3))), tol=1e-8)


palladium, iron = bulk("Pd", a=3.94), bulk("Fe", a=2.85)
solve_palladium = solver(palladium, "gth-pbe-q10", 700)
solve_iron = solver(iron, "gth-pbe-q16", 1500, initial_magnetisation=2.5)


def energy(v):
    return solve_palladium(v).energy * Hartree / palladium.get_volume() / GPa


def moment(v):
    up, down = solve_iron(v).density
    return (up - down).mean() * v * iron.get_volume() / Bohr**3


modulus = jax.jit(jax.jacfwd(jax.jacfwd(energy)))(1.0)
by_differences = (energy(1 + STEP) - 2 * energy(1.0) + energy(1 - STEP)) / STEP**2
print(f"Bulk modulus of Pd: {modulus:.2f} GPa, and {by_differences:.2f} by differences")
np.testing.assert_allclose(modulus, by_differences, rtol=2e-3)

value, slope = jax.jit(lambda v: jax.jvp(moment, (v,), (1.0,)))(1.0)
by_differences = (moment(1 + STEP) - moment(1 - STEP)) / (2 * STEP)
print(f"Moment of Fe: {value:.3f}. By ln V: {slope:.4f}, and {by_differences:.4f} by differences")
np.testing.assert_allclose(slope, by_differences, rtol=2e-3)
