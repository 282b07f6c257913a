"""Tune the constants of `trust.Auto` by gradient descent, for ionic molecules in Kohn-Sham theory.

In them charge sloshes between the ions. It learns from three, and is judged on eight others. The
learned response, which leaves the constants little to gain, is turned off.
"""

import jax
import numpy as np
from pyscf import dft, gto

import scfjax
from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf

jax.config.update("jax_enable_x64", True)


def linear_molecule(*chain):
    """A linear molecule in PBE/6-31G, from its elements and the bond lengths between them in Å."""
    places = [(0, 0, z) for z in np.cumsum([0, *chain[1::2]])]
    mol = gto.M(atom=list(zip(chain[::2], places, strict=True)), basis="6-31g", verbose=0)
    mf = dft.RKS(mol, xc="pbe")
    mf.grids.level = 0
    return scfjax_pyscf.problem(mf)


def solve(problem, solver, **options):
    return trust.minimise(problem, solver, tol=1e-5, **options)


bonds = ("Li", 1.56, "F"), ("Be", 1.33, "O"), ("Li", 2.02, "Cl")
training = [
    linear_molecule(a, stretch * length, b) for a, length, b in bonds for stretch in (0.9, 1, 1.15)
]
default = trust.Auto(check_stability=False, history=16, response=None)
tuned = scfjax.tune(solve, default, training)
print({name: round(float(getattr(tuned.solver, name[1:])), 3) for name in tuned.leaves})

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
results = scfjax.study(solve, held_out, {"solver": {"default": default, "tuned": tuned.solver}})
builds = results["num_evals"]
print(results.to_pandas()["num_evals"].unstack())
print(f"Held out: {builds[:, 0].sum()} Fock builds by default, and {builds[:, 1].sum()} tuned")
assert results["converged"].all()
