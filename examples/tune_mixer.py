"""Tune MSBB's σ̄, α and R by gradient descent through Kohn-Sham solves, then try other solids."""

import jax
from ase.build import bulk, fcc100

import scfjax
from scfjax import ksdft, mixers
from scfjax.interop.ase import system

jax.config.update("jax_enable_x64", True)


def solid(atoms, seed=0, **options):
    atoms.rattle(0.1, seed)
    return ksdft.Problem(system(atoms, cutoff=250), **options)


# A metal and a semiconductor.
training = [solid(bulk("Al", a=4.03).repeat((1, 1, 3))), solid(bulk("Si"))]
held_out = {
    "Al, cubic cell": solid(bulk("Al", a=4.1, cubic=True), 1, kpoints=(2, 2, 2)),
    "Al, six cells long": solid(bulk("Al", a=3.95).repeat((1, 1, 6)), 2, kpoints=(2, 2, 1)),
    "Al(100) slab": solid(fcc100("Al", (1, 1, 3), vacuum=4), 3, kpoints=(2, 2, 1)),
    "AlSi": solid(bulk("AlSi", "zincblende", a=5.7), 4, kpoints=(2, 2, 2)),
}


tuned = scfjax.tune(ksdft.solve, mixers.MSBB(), training, rounds=20)
print(tuned.solver.max_step_size, tuned.solver.regularisation, tuned.solver.step_ratio)

contenders = {"paper": mixers.MSBB(), "tuned": tuned.solver}
results = scfjax.study(ksdft.solve, held_out, {"mixer": contenders})
print(results.to_pandas()["num_evals"].unstack())
before, after = results["num_evals"].sum(axis=0)
print(f"Held out: {before} evaluations with the paper's settings, and {after} tuned")
assert results["converged"].all() and after <= 0.8 * before
