"""Learn the numbers of `ksdft.Polarisable`, by gradients through unrolled Kohn-Sham solves.

The ensemble has GTH potentials at low cutoffs, with few k-points. Even so this is a long run, which
goes on from its checkpoint if it is stopped.
"""

import jax
from ase.build import bulk, fcc100, fcc111, hcp0001, molecule

import scfjax
from scfjax import ksdft, mixers
from scfjax.interop.ase import system

jax.config.update("jax_enable_x64", True)


def solid(atoms, cutoff, kpoints, name="gth-lda", moment=None):
    """`cutoff` is the orbitals', in eV."""
    crystal = system(atoms, dict.fromkeys(atoms.symbols, name), cutoff=4 * cutoff)
    options = {"temperature": 0.008, "initial_magnetisation": moment, "symmetry": True}
    return ksdft.Problem(crystal, kpoints=kpoints, **options)


cobalt = fcc111("Co", (1, 1, 3), a=3.6, vacuum=2.5)
silicon = bulk("Si").repeat((1, 1, 3))
silicon.rattle(0.05, seed=0)
ensemble = {
    "Mg(0001)": solid(hcp0001("Mg", (1, 1, 6), vacuum=4), 100, (3, 3, 1), "gth-lda-q2"),
    "Nb": solid(bulk("Nb"), 550, (3, 3, 3)),
    "Rh(100)": solid(fcc100("Rh", (1, 1, 5), vacuum=3), 300, (3, 3, 1), "gth-lda-q9"),
    "Co": solid(bulk("Co", "fcc", a=3.6), 900, (3, 3, 3), "gth-lda-q9", moment=2.0),
    "Co(111)": solid(cobalt, 650, (3, 3, 1), "gth-lda-q9", moment=6.0),
    "Si": solid(silicon, 130, (2, 2, 1)),
    "C": solid(bulk("C"), 600, (2, 2, 2)),
    "KCl": solid(bulk("KCl", "rocksalt", a=6.2), 350, (2, 2, 2)),
    "NH3": solid(molecule("NH3", vacuum=2.2), 350, (1, 1, 1)),
}


def solve(problem, response, **options):
    mixer = mixers.Auto(preconditioner=ksdft.Polarisable(response=response), first_beta=1)
    return ksdft.solve(problem, ksdft.equipped(mixer, problem), tol=1e-5, **options)


first = ksdft.Response(0.15, 0.85, 1.3, 2.5, 0.4)
tuned = scfjax.tune(solve, first, ensemble, rounds=20, steps=6, checkpoint="response.npz")
print({name: round(float(x), 2) for name, x in vars(tuned.solver).items()})
