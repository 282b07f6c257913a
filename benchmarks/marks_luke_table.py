"""Table I of Marks and Luke (2008) in GPAW, and a convergence plot like their Fig. 3.

    python benchmarks/marks_luke_table.py [model ...]

Each model has the iterations at σ̄ = 0.05, 0.2 and 0.8 (the last two, at 0.05 and 0.5), then the
printed mean. "no" is no convergence in 100. For Broyden's methods σ̄ is β. As in the
paper there is no dielectric preconditioner; unlike there, σ has the plug-in's floor. The paper
used WIEN2k, an all-electron code with other variables and another stopping rule, so only the
trends can agree.
"""

import sys

import matplotlib.pyplot as plt
from common import publish
from gpaw_systems import MODELS, run

from scfjax import mixers
from scfjax.interop.gpaw import Mixer

METHODS = {
    "MSBB": mixers.MSBB,
    "MSGB": mixers.MSGB,
    "Broyden's second": lambda beta: mixers.Broyden2(beta, history=40, restart=0),
    "Broyden's first": lambda beta: mixers.Broyden1(beta, history=40, restart=0),
}
PRINTED = {
    "MgO": (16.2, 14.6, 18.7, 22.4),
    "Pd": (12.0, 12.9, 20.1, 39.8),
    "Si": (15.4, 16.8, 25.2, 57.6),
    "Pd vacancy": (24.2, 29.2, "no", "no"),
    "Ni(111)": (54.6, "no", "no", "no"),
}


def rows(name, axes):
    sizes = (0.05, 0.2, 0.8) if list(MODELS).index(name) < 3 else (0.05, 0.5)
    columns = []
    for method, make in METHODS.items():
        runs = [run(name, Mixer(make(size), precondition=False)) for size in sizes]
        columns.append(["no" if energy is None else len(errors) for energy, errors, _ in runs])
        print(name, method, *columns[-1], file=sys.stderr, flush=True)
        axes.semilogy(range(1, len(runs[1][1]) + 1), runs[1][1], ".-", label=method)
    axes.set(title=f"{name}, σ̄ = {sizes[1]}", xlabel="iteration")
    axes.locator_params(axis="x", integer=True)
    yield from zip((f"{name}, σ̄ = {size}" for size in sizes), *columns, strict=True)
    yield f"{name}, printed mean", *map(str, PRINTED[name])


names = sys.argv[1:] or list(MODELS)
figure = plt.figure(figsize=(3.2 * len(names) + 0.6, 3.4), layout="constrained")
panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
for name, axes in zip(names, panels, strict=True):
    publish("models", ["Model", *METHODS], rows(name, axes))
panels[0].set(ylabel="density error per electron")
panels[0].legend()
figure.savefig("marks_luke.png", dpi=100)
print("Saved marks_luke.png")
