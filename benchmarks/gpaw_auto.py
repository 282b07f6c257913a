"""SCF iterations in GPAW: `Mixer()` beside GPAW's default mixer, `msr1`, both with no settings.

python benchmarks/gpaw_auto.py [models] [harder] [published] [unseen]

A run that does not converge counts as 80. For the published cases, the count and the energy of
`msr1` are the stored ones.
"""

import sys

from common import publish
from gpaw_systems import HARDER, MODELS, PUBLISHED, REFERENCE, UNSEEN, run

from scfjax.interop.gpaw import Mixer

LIMIT = 80
MIXERS = {"Auto": Mixer(), "Auto, no preconditioner": Mixer(precondition=False), "msr1": "msr1"}
SETS = {
    "models": (MODELS, list(MIXERS)),
    "harder": (HARDER, list(MIXERS)),
    "published": (PUBLISHED, ["Auto", "msr1"]),
    "unseen": (UNSEEN, ["Auto", "msr1"]),
}


def outcome(name, mixer):
    """The iterations (None if not converged) and the free energy."""
    if mixer == "msr1" and name in REFERENCE:
        return REFERENCE[name]["msr1_iterations"], REFERENCE[name]["free_energy_eV"]
    energy, errors, _ = run(name, MIXERS[mixer], LIMIT)
    return None if energy is None else len(errors), energy


def row(name, contenders):
    counts, energies = zip(*(outcome(name, mixer) for mixer in contenders), strict=True)
    ours, theirs = energies[0], energies[-1]
    gap = "" if None in (ours, theirs) else f"{ours - theirs:+.4f}"
    return [name, *(count or "no" for count in counts), gap]


for chosen in sys.argv[1:] or SETS:
    systems, contenders = SETS[chosen]
    header = ["System", *contenders, "Energy over msr1's (eV)"]
    rows = publish(chosen, header, (row(name, contenders) for name in systems))
    totals = {"Set": chosen.title(), "Cases": len(rows)} | dict.fromkeys(MIXERS, "")
    for mixer in contenders:
        counts = [found[mixer] for found in rows if found[mixer] != "no"]
        totals[mixer] = sum(counts) + LIMIT * (len(rows) - len(counts))
        totals[f"{mixer} converges"] = len(counts)
    publish("totals", totals, [totals.values()])
