"""Learn the numbers of `ksdft.Polarisable`, by gradients through unrolled Kohn-Sham solves.

The ensemble is cheap: GTH potentials at low cutoffs, with few k-points. It takes some ten minutes.
"""

import jax
import jax.numpy as jnp
import optax
from ase.build import bulk, fcc100

import scfjax
from scfjax import ksdft, mixers
from scfjax.interop.ase import system

jax.config.update("jax_enable_x64", True)
STEPS = 5


def solid(atoms, cutoff, kpoints, name="gth-lda", moment=None):
    """`cutoff` is the orbitals', in eV."""
    crystal = system(atoms, dict.fromkeys(atoms.symbols, name), cutoff=4 * cutoff)
    options = {"temperature": 0.008, "initial_magnetisation": moment, "symmetry": True}
    return ksdft.Problem(crystal, kpoints=kpoints, **options)


ensemble = {
    "Nb": solid(bulk("Nb"), 550, (3, 3, 3)),
    "Rh(100)": solid(fcc100("Rh", (1, 1, 3), vacuum=2.5), 350, (2, 2, 1), "gth-lda-q9"),
    "Co": solid(bulk("Co", "fcc", a=3.6), 900, (3, 3, 3), "gth-lda-q9", moment=2.0),
    "C": solid(bulk("C"), 600, (2, 2, 2)),
    "KCl": solid(bulk("KCl", "rocksalt", a=6.2), 350, (2, 2, 2)),
}


@jax.jit
@jax.value_and_grad
def cost(logarithms, problem):
    """The mean decimal logarithm of the residual after each step."""
    preconditioner = ksdft.Polarisable(problem, jax.tree.map(jnp.exp, logarithms))
    mixer = ksdft.equipped(mixers.Auto(STEPS, preconditioner=preconditioner, first_beta=1), problem)
    options = {"tol": 1e-12, "max_steps": STEPS + 1, "throw": False, "adjoint": scfjax.Unrolled()}
    return jnp.log10(ksdft.solve(problem, mixer, **options).history["residual_norm"][1:]).mean()


# Round numbers of the right order, so that nothing is taken from the result.
first = ksdft.Response(0.1, 0.5, 1.0, 1.0, 0.5, 2.0)
logarithms, rounds = jax.tree.map(jnp.log, first), 16
optimiser = optax.chain(optax.clip(0.5), optax.adam(optax.cosine_decay_schedule(0.15, rounds), 0.6))
state = optimiser.init(logarithms)
for _ in range(rounds):
    costs, slopes = zip(*(cost(logarithms, problem) for problem in ensemble.values()), strict=True)
    update, state = optimiser.update(jax.tree.map(lambda *x: sum(x) / len(x), *slopes), state)
    logarithms = optax.apply_updates(logarithms, update)
    print(*(f"{name} {x:.2f}" for name, x in zip(ensemble, costs, strict=True)), sep=", ")
print({name: round(float(jnp.exp(x)), 2) for name, x in vars(logarithms).items()})
