"""Tune the constants of `trust.Auto` by gradient descent on Kohn-Sham molecules; try others."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from ase.build import molecule
from pyscf import dft, gto

import scfjax
from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf

jax.config.update("jax_enable_x64", True)
TOL, STEPS = 1e-5, 50


def posed(name, stretch=1.0):
    """A molecule of the G2 set, in PBE/6-31G."""
    atoms = molecule(name)
    atom = list(zip(atoms.get_chemical_symbols(), stretch * atoms.positions, strict=True))
    spin = round(atoms.get_initial_magnetic_moments().sum())
    mf = dft.KS(gto.M(atom=atom, basis="6-31g", spin=spin, verbose=0), xc="pbe")
    mf.grids.level = 0
    return scfjax_pyscf.problem(mf)


def auto(logs):
    return trust.Auto(check_stability=False, history=16, **jax.tree.map(jnp.exp, logs))


@jax.jit
@jax.value_and_grad
def cost(logs, problem):
    options = {"tol": TOL, "max_steps": 16, "throw": False, "adjoint": scfjax.Unrolled()}
    return scfjax.convergence_cost(trust.minimise(problem, auto(logs), **options), TOL)


training = [posed(name, s) for name in ("H2CO", "LiF", "N2O") for s in (0.95, 1.05, 1.2)]
names = "guess_shift", "shift_share", "shift_decay", "least_gap", "nonlinearity", "first_radius"
logs = {name: jnp.log(getattr(trust.Auto(), name)) for name in names}
logs["first_shift"] = jnp.log(jnp.float64(0.02))  # its default of zero has no logarithm

optimiser = optax.chain(optax.clip(1.0), optax.adam(optax.cosine_decay_schedule(0.2, STEPS)))
state, costs = optimiser.init(logs), []
for _ in range(STEPS):
    results = [cost(logs, problem) for problem in training]
    value, slope = jax.tree.map(lambda *each: jnp.mean(jnp.array(each)), *results)
    update, state = optimiser.update(slope, state)
    logs = optax.apply_updates(logs, update)
    costs.append(value)
print({name: round(float(jnp.exp(log)), 3) for name, log in logs.items()})

held_out = "CH3NO2", "CO2", "HOCl", "H2O2", "NaCl", "NCCN", "SiO", "HCO", "F2O", "CH3CHO"
results = scfjax.study(
    lambda problem, solver: trust.minimise(problem, solver, tol=TOL),
    {name: posed(name) for name in held_out},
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
right.set_xticks(range(len(builds)), held_out, rotation=45)
right.set(ylabel="Fock builds, held out")
right.legend(loc="lower right")
figure.savefig("tune_converger.png")
assert results["converged"].all()
