"""Tune the constants of `trust.Auto` by gradient descent, for ionic molecules in Kohn-Sham theory.

In them charge sloshes between the ions. It learns from three, and is judged on eight others.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from pyscf import dft, gto

import scfjax
from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf

jax.config.update("jax_enable_x64", True)
TOL, STEPS = 1e-5, 60


def linear_molecule(*chain):
    """A linear molecule in PBE/6-31G, from its elements and the bond lengths between them in Å."""
    places = [(0, 0, z) for z in np.cumsum([0, *chain[1::2]])]
    mol = gto.M(atom=list(zip(chain[::2], places, strict=True)), basis="6-31g", verbose=0)
    mf = dft.RKS(mol, xc="pbe")
    mf.grids.level = 0
    return scfjax_pyscf.problem(mf)


def auto(logs):
    return trust.Auto(check_stability=False, history=16, **jax.tree.map(jnp.exp, logs))


@jax.jit
@jax.value_and_grad
def cost(logs, problem):
    options = {"tol": TOL, "max_steps": 16, "throw": False, "adjoint": scfjax.Unrolled()}
    return scfjax.convergence_cost(trust.minimise(problem, auto(logs), **options), TOL)


bonds = ("Li", 1.56, "F"), ("Be", 1.33, "O"), ("Li", 2.02, "Cl")
training = [
    linear_molecule(a, stretch * length, b) for a, length, b in bonds for stretch in (0.9, 1, 1.15)
]
names = "guess_shift", "shift_share", "shift_decay", "least_gap", "nonlinearity", "first_radius"
logs = {name: jnp.log(getattr(trust.Auto(), name)) for name in names}
logs["first_shift"] = jnp.log(jnp.float64(0.02))  # its default of zero has no logarithm

optimiser = optax.chain(optax.clip(1.0), optax.adam(optax.cosine_decay_schedule(0.25, STEPS)))
state, costs = optimiser.init(logs), []
for _ in range(STEPS):
    results = [cost(logs, problem) for problem in training]
    value, slope = jax.tree.map(lambda *each: jnp.mean(jnp.array(each)), *results)
    update, state = optimiser.update(slope, state)
    logs = optax.apply_updates(logs, update)
    costs.append(value)
print({name: round(float(jnp.exp(log)), 3) for name, log in logs.items()})

held_out = {
    "NaCl": linear_molecule("Na", 2.36, "Cl"),
    "KF": linear_molecule("K", 2.17, "F"),
    "MgO": linear_molecule("Mg", 1.75, "O"),
    "AlF": linear_molecule("Al", 1.65, "F"),
    "LiOH": linear_molecule("Li", 1.58, "O", 0.95, "H"),
    "Li2O": linear_molecule("Li", 1.61, "O", 1.61, "Li"),
    "MgF2": linear_molecule("F", 1.75, "Mg", 1.75, "F"),
    "LiNC": linear_molecule("Li", 1.76, "N", 1.17, "C"),
}
results = scfjax.study(
    lambda problem, solver: trust.minimise(problem, solver, tol=TOL),
    held_out,
    {"solver": {"default": auto({}), "tuned": auto(logs)}},
)
builds = results["num_evals"]
print(results.to_pandas()["num_evals"].unstack())
print(f"Held out: {builds[:, 0].sum()} Fock builds by default, and {builds[:, 1].sum()} tuned")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(costs)
left.set(xlabel="Step of gradient descent", ylabel="Mean cost on the training set")
for column, label in enumerate(("Default", "Tuned")):
    right.bar(np.arange(len(builds)) + 0.4 * column - 0.2, builds[:, column], 0.4, label=label)
right.set_xticks(range(len(builds)), list(held_out))
right.set(ylabel="Fock builds, held out")
right.margins(y=0.15)
right.legend(loc="upper right", ncols=2)
figure.savefig("tune_converger.png")
assert results["converged"].all()
