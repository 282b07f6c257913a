"""Table I of Marks and Luke (2008) as a plot: evaluations by step size, on their solids."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from ase.build import bulk
from ase.units import Hartree

import scfjax
from scfjax import ksdft, mixers
from scfjax.interop.ase import system

jax.config.update("jax_enable_x64", True)


def solid(atoms, cutoff, k, width):
    """With the paper's k-mesh and smearing. That and the orbitals' `cutoff` are in eV."""
    crystal = system(atoms, dict.fromkeys(atoms.symbols, "gth-pbe"), cutoff=4 * cutoff)
    return ksdft.Problem(
        crystal, kpoints=(k, k, k), temperature=width / Hartree, xc="PBE", symmetry=True
    )


SOLIDS = {
    "MgO": solid(bulk("MgO", "rocksalt", a=4.212), 800, 5, 0.0068),
    "Pd": solid(bulk("Pd", a=3.89), 700, 5, 0.0068),
    "Si": solid(bulk("Si", a=5.43), 250, 6, 0.0013),
}
METHODS = {
    "MSBB": lambda step: mixers.MSBB(max_step_size=step),
    "MSGB": lambda step: mixers.MSGB(max_step_size=step),
    "Broyden's second": lambda step: mixers.Broyden2(step, history=40, restart=0),
    "Broyden's first": lambda step: mixers.Broyden1(step, history=40, restart=0),
}
steps = np.array([0.05, 0.1, 0.2, 0.4, 0.8])

results = scfjax.study(
    lambda problem, method, step: ksdft.solve(
        problem, METHODS[method](step), energy_tol=1e-8, max_steps=50
    ),
    SOLIDS,
    {"method": list(METHODS), "step": steps},
)
print(results.to_pandas()["num_evals"].unstack())

figure, panels = plt.subplots(1, 3, figsize=(11, 3.6), sharey=True, layout="constrained")
counts = np.where(results["converged"], results["num_evals"], np.nan)
for axes, name, of_solid in zip(panels, SOLIDS, counts, strict=True):
    axes.semilogx(steps, of_solid.T, "o-", label=list(METHODS))
    axes.set(title=name, xlabel="Step size σ̄", xticks=steps, xticklabels=steps)
    axes.minorticks_off()
panels[0].set(ylabel="Evaluations", ylim=(0, None))
panels[0].legend()
figure.savefig("marks_luke_steps.png", dpi=100)
