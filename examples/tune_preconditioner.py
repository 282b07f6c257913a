"""Learn a correction to the paper's L0+J0 preconditioner, then try it on other crystals."""

import jax
import jax.numpy as jnp
from ase.build import bulk

import scfjax
from scfjax import ofdft
from scfjax.interop.ase import system

jax.config.update("jax_enable_x64", True)
KNOTS = jnp.linspace(0, 2, 9)


class Learned(ofdft.preconditioners.AbstractReciprocal):
    """L0+J0 as printed, times a piecewise linear function of q/2k_F."""

    logarithms: jax.Array

    def diagonal(self, problem):
        printed = ofdft.preconditioners.Lindhard(hartree=0.5).diagonal(problem)
        eta = problem.grid.q / (2 * jnp.cbrt(3 * jnp.pi**2 * problem.mean_density))
        return printed * jnp.exp(jnp.interp(eta, KNOTS, self.logarithms))


def crystal(atoms, seed, **options):
    atoms.rattle(0.1, seed)
    return system(atoms, **options)


def solve(crystal, preconditioner, **options):
    return ofdft.minimise(crystal, ofdft.WT(), ofdft.LBFGS(preconditioner), **options)


cells = [bulk("Al", a=a, cubic=True).repeat((1, 1, 3)) for a in (3.9, 4.0, 4.1)]
training = [crystal(cell, seed, grid=(16, 16, 48)) for seed, cell in enumerate(cells)]
held_out = {
    "108 atoms": crystal(bulk("Al", a=4.03, cubic=True).repeat(3), 10),
    "vacancy": crystal(bulk("Al", a=4.03, cubic=True).repeat(2)[1:], 11),
    "bcc": crystal(bulk("Al", "bcc", a=3.23, cubic=True).repeat(3), 12),
    "hcp": crystal(bulk("Al", "hcp", a=2.85).repeat((3, 3, 2)), 13),
}


paper = Learned(jnp.zeros_like(KNOTS))
tuned = scfjax.tune(solve, paper, training).solver
print("Factors:", jnp.exp(tuned.logarithms).round(2))

results = scfjax.study(solve, held_out, {"preconditioner": {"paper": paper, "tuned": tuned}})
print(results.to_pandas()["num_evals"].unstack())
before, after = results["num_evals"].sum(axis=0)
print(f"Held out: {before} evaluations with the paper's preconditioner, and {after} tuned")
assert results["converged"].all()
