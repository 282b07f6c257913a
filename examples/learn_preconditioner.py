"""Learn the numbers of `ksdft.Polarisable`, by gradients through unrolled Kohn-Sham solves.

The ensemble is cheap: GTH potentials at low cutoffs, with few k-points. It takes 50 minutes on
one core.
"""

import jax
import jax.numpy as jnp
import optax
from ase.build import bulk, fcc100, fcc111, hcp0001, molecule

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


@jax.jit
@jax.value_and_grad
def cost(logarithms, problem):
    """The mean decimal logarithm of the residual after each step."""
    preconditioner = ksdft.Polarisable(problem, jax.tree.map(jnp.exp, logarithms))
    mixer = ksdft.equipped(mixers.Auto(STEPS, preconditioner=preconditioner, first_beta=1), problem)
    options = {"tol": 1e-12, "max_steps": STEPS + 1, "throw": False, "adjoint": scfjax.Unrolled()}
    return jnp.log10(ksdft.solve(problem, mixer, **options).history["residual_norm"][1:]).mean()


first = ksdft.Response(0.15, 0.85, 1.3, 2.5, 0.4)
logarithms, rounds = jax.tree.map(jnp.log, first), 20
optimiser = optax.adam(optax.cosine_decay_schedule(0.1, rounds), 0.6)
state, tried = optimiser.init(logarithms), {}
for _ in range(rounds):
    outcomes = [jax.device_get(cost(logarithms, problem)) for problem in ensemble.values()]
    costs, slopes = zip(*outcomes, strict=True)
    tried[float(sum(costs))] = logarithms
    # A mixer's progress is rough in its settings, so no member may outvote the others.
    slopes = [optax.projections.projection_l2_ball(slope, 1.0) for slope in slopes]
    update, state = optimiser.update(jax.tree.map(lambda *x: sum(x), *slopes), state)
    logarithms = optax.apply_updates(logarithms, update)
    print(*(f"{name} {x:.2f}" for name, x in zip(ensemble, costs, strict=True)), sep=", ")
print({name: round(float(jnp.exp(x)), 2) for name, x in vars(tried[min(tried)]).items()})
