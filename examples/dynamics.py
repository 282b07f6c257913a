"""Molecular dynamics of aluminium as one `lax.scan`, at three temperatures at once.

The solution is part of the carry, so each step starts from what the last has learned.
"""

import jax
import jax.numpy as jnp
from ase import units
from ase.build import bulk

from scfjax import ofdft
from scfjax.interop.ase import system

jax.config.update("jax_enable_x64", True)
KELVIN, MASS, STEP = units.kB / units.Hartree, 26.98 * 1822.9, 82.7  # atomic units; 2 fs
crystal, kinetic = system(bulk("Al", a=4.03, cubic=True), grid=(16, 16, 16)), ofdft.WT()


def solve(positions, last=None):
    moved = crystal.moved(positions)
    sol = ofdft.minimise(moved, kinetic, warm_start=last)
    return sol, ofdft.forces(moved, kinetic, sol.value) / MASS


def velocity_verlet(carry, _):
    positions, velocities, sol, accelerations = carry
    halfway = velocities + STEP / 2 * accelerations
    positions = positions + STEP * halfway
    sol, accelerations = solve(positions, sol)
    velocities = halfway + STEP / 2 * accelerations
    total = sol.energy + MASS / 2 * jnp.sum(velocities**2)
    return (positions, velocities, sol, accelerations), (total, sol.stats["num_evals"])


def trajectory(temperature):
    # Half of the kinetic energy will turn into potential energy.
    speed = jnp.sqrt(2 * KELVIN * temperature / MASS)
    velocities = speed * jax.random.normal(jax.random.key(0), crystal.positions.shape)
    start = crystal.positions, velocities - velocities.mean(0), *solve(crystal.positions)
    return jax.lax.scan(velocity_verlet, start, length=100)[1]


temperatures = jnp.array([100.0, 300.0, 900.0])
energies, evaluations = jax.jit(jax.vmap(trajectory))(temperatures)
spreads = jnp.ptp(energies, axis=1) * units.Hartree * 1e3 / len(crystal.symbols)
for kelvin, spread, count in zip(temperatures, spreads, evaluations.mean(1), strict=True):
    print(f"{kelvin:.0f} K: energy within {spread:.3f} meV/atom, {count:.1f} evaluations a step")
assert spreads.max() < 0.5
