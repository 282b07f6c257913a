"""Train a small neural correction to PBE on CCSD energies and densities, through the solve.

It learns from three molecules at three sizes each, and is judged on five others.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from ase.build import molecule
from pyscf import dft, gto, scf

import scfjax
from scfjax import trust, xc
from scfjax.interop import pyscf as scfjax_pyscf

jax.config.update("jax_enable_x64", True)
STEPS = 48


class Corrected(eqx.Module):
    """PBE, with its exchange scaled by a network of the density, its gradient and τ."""

    network: eqx.nn.MLP

    def __call__(self, density, gradient, tau):
        rho, square = density.sum(), jnp.sum(gradient.sum(0) ** 2)
        ratios = jnp.array(
            [rho ** (1 / 3), square / (38 * rho ** (8 / 3)), tau.sum() / (2.9 * rho ** (5 / 3))]
        )
        factor = 0.1 * self.network(4 * ratios / (1 + ratios) - 2)
        return xc.pbe(density, gradient, tau) + factor * xc.pbe_exchange(density, gradient, tau)


def reference(name, stretch=1.0):
    """The problem, and CCSD's energy and density matrix, in cc-pVDZ."""
    atoms = molecule(name)
    atom = list(zip(atoms.get_chemical_symbols(), stretch * atoms.positions, strict=True))
    mol = gto.M(atom=atom, basis="cc-pvdz", verbose=0)
    mf, ccsd = dft.RKS(mol), scf.RHF(mol).run().CCSD().run()
    mf.grids.level = 1
    return scfjax_pyscf.problem(mf, xc=xc.pbe), ccsd.e_tot, ccsd.make_rdm1(ao_repr=True) / 2


@eqx.filter_jit
def errors(functional, problem, energy, density):
    """Of the energy in mHa, and of the density as the root of ∫ Δρ²/ρ for each electron."""
    problem = problem.with_functional(functional)
    solver, adjoint = trust.Auto(check_stability=False, history=12), scfjax.Implicit(rtol=1e-4)
    sol = trust.minimise(problem, solver, tol=1e-5, adjoint=adjoint)
    grid = problem.energy.quadrature
    found, wanted = grid.sample(jnp.stack([sol.value, density])).density
    misfit = jnp.sum(grid.weights.ravel() * (found - wanted) ** 2 / (wanted + 1e-6))
    return 1e3 * (sol.energy - energy), jnp.sqrt(misfit / problem.occupied[0])


@eqx.filter_jit
@eqx.filter_value_and_grad
def loss(functional, member):
    energy, density = errors(functional, *member)
    return (energy / 20) ** 2 + (density / 0.01) ** 2


training = [reference(name, s) for name in ("H2O", "CH4", "CO") for s in (0.92, 1.0, 1.12)]
network = eqx.nn.MLP(3, "scalar", 12, 1, jnp.tanh, key=jax.random.key(0))
start = functional = Corrected(
    eqx.tree_at(lambda n: jax.tree.leaves(n.layers[-1]), network, replace_fn=jnp.zeros_like)
)
optimiser = optax.adam(optax.cosine_decay_schedule(0.07, STEPS))
state = optimiser.init(eqx.filter(functional, eqx.is_array))
for step in range(STEPS):
    results = [loss(functional, member) for member in training[step % 3 :: 3]]
    value, slope = jax.tree.map(lambda *each: sum(each) / len(each), *results)
    update, state = optimiser.update(slope, state)
    functional = eqx.apply_updates(functional, update)
    if step % 12 == 1:
        print(f"step {step}: loss {value:.2f}")

names = "NH3", "HF", "N2", "C2H2", "H2CO"
found = np.array(
    [[errors(f, *member) for f in (start, functional)] for member in map(reference, names)]
)
for name, ((e0, d0), (e1, d1)) in zip(names, found, strict=True):
    print(f"{name}: energy {e0:+.1f} -> {e1:+.1f} mHa, density {d0:.2%} -> {d1:.2%}")
before, after = np.abs(found).mean(0)
print(f"Held out, energy: {before[0]:.1f} -> {after[0]:.1f} mHa")
print(f"Held out, density: {before[1]:.2%} -> {after[1]:.2%}")

figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
places, sizes = np.arange(len(names)), np.abs(found.T) * np.array([1, 100])[:, None, None]
for panel, (pbe, trained), label in zip(axes, sizes, ("energy (mHa)", "density (%)"), strict=True):
    panel.bar(places - 0.2, pbe, 0.4, label="PBE")
    panel.bar(places + 0.2, trained, 0.4, label="Trained")
    panel.set(xticks=places, xticklabels=names, ylabel=f"Error of the {label}")
axes[0].legend()
figure.savefig("fit_functional.png")
assert np.all(after < before)
