"""Fit a small neural enhancement factor to Kohn-Sham energies and densities, through the solve.

It starts as LKT, learns from six cells of aluminium, and is judged on four other structures.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from ase import Atoms
from ase.build import bulk

import scfjax
from scfjax import ksdft, ofdft
from scfjax.interop.ase import system
from scfjax.planewave import HARTREE

jax.config.update("jax_enable_x64", True)
KT = 0.01  # Hartree, in both theories


class Factor(eqx.Module):
    """LKT's factor, times a correction that leaves the uniform gas alone."""

    network: eqx.nn.MLP

    def __call__(self, s2):
        x = s2 / (0.2 + s2)
        return ofdft.LKT().factor(s2, 0) * jnp.exp(x * self.network(4 * x - 2))


def kohn_sham(atoms, kpoints=(10, 10, 10)):
    """The system, its free energy, and its density."""
    crystal = system(atoms, grid=(14, 14, 14) if len(atoms) == 1 else None)
    sol = ksdft.solve(ksdft.Problem(crystal, cutoff=4.5, kpoints=kpoints, temperature=KT))
    return crystal, sol.energy, sol.value


def errors(kinetic, crystal, energy, density):
    """Of the energy in eV an atom, and of the density as a share of its mean."""
    sol = ofdft.minimise(crystal, ofdft.Functional(kinetic, temperature=KT))
    misfit = jnp.sqrt(jnp.mean((sol.density - density) ** 2)) / crystal.mean_density
    return (sol.energy - energy) * HARTREE / len(crystal.symbols), misfit


cells = [bulk("Al", "fcc", a) for a in (3.8, 4.05, 4.3)]
cells += [bulk("Al", "sc", a) for a in (2.55, 2.7, 2.85)]
crystals, energies, densities = zip(*map(kohn_sham, cells), strict=True)
training = scfjax.stack(crystals), jnp.stack(energies), jnp.stack(densities)


def loss(factor):
    kinetic = ofdft.Enhancement(factor)
    energy, density = jax.lax.map(lambda member: errors(kinetic, *member), training)
    return jnp.mean((energy / 0.1) ** 2 + (density / 0.05) ** 2)


@eqx.filter_jit
def improve(factor, state):
    value, slope = eqx.filter_value_and_grad(loss)(factor)
    update, state = optimiser.update(slope, state)
    return eqx.apply_updates(factor, update), state, value


network = eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=jax.random.key(0))
factor = Factor(
    eqx.tree_at(lambda n: jax.tree.leaves(n.layers[-1]), network, replace_fn=jnp.zeros_like)
)
optimiser = optax.adam(optax.cosine_decay_schedule(0.04, 60))
state = optimiser.init(eqx.filter(factor, eqx.is_array))
for step in range(60):
    factor, state, value = improve(factor, state)
    if step % 10 == 0:
        print(f"step {step}: loss {value:.3f}")

held_out = {
    "bcc": kohn_sham(bulk("Al", "bcc", 3.25)),
    "hexagonal": kohn_sham(Atoms("Al", cell=[2.7, 2.7, 2.65, 90, 90, 120], pbc=True)),
    "rhombohedral": kohn_sham(Atoms("Al", cell=[2.65, 2.65, 2.65, 75, 75, 75], pbc=True)),
    "hcp": kohn_sham(bulk("Al", "hcp", 2.87), (8, 8, 5)),
}
found = []
for name, reference in held_out.items():
    found.append(
        [errors(kinetic, *reference) for kinetic in (ofdft.LKT(), ofdft.Enhancement(factor))]
    )
    (e0, d0), (e1, d1) = found[-1]
    print(f"{name}: energy {e0:+.3f} -> {e1:+.3f} eV/atom, density {d0:.1%} -> {d1:.1%}")
before, after = np.abs(found).mean(0)
print(f"Held out, LKT -> fitted: {before[0]:.3f} -> {after[0]:.3f} eV/atom")

s = jnp.linspace(0, 1.5, 100)
plt.plot(s, ofdft.LKT().factor(s * s, 0), label="LKT")
plt.plot(s, jax.vmap(factor)(s * s), label="Fitted")
plt.gca().set(xlabel="Reduced gradient s", ylabel="Pauli enhancement factor")
plt.legend()
plt.savefig("fit_enhancement.png")
assert after[0] < before[0]
