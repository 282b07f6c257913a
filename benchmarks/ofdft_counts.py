"""Evaluations and FFTs of the default with WGC99, beside PROFESS's and the paper's."""

from common import aluminium_file, publish

from tests.reference import CASES, atoms_of

aluminium_file()
# The reference case, and the least FFTs in Tables 3 and 4 of Hung, Huang and Carter (2012).
CELLS = {
    "256 rattled Al atoms": ("al256-rattled/WGC99", ""),
    "1848 rattled Al atoms": ("al1848-rattled/WGC99", 344),
    "Wire of 4 atoms": ("al4-wire/WGC99-vac", 608),
    **{f"Slab of {n} atoms": (f"al{n}-slab/WGC99-vac", "") for n in (4, 16, 48)},
}


def row(label):
    name, printed = CELLS[label]
    atoms = atoms_of(name)
    atoms.get_potential_energy()
    counts = (round(float(atoms.calc.solution.stats[x])) for x in ("num_evals", "num_ffts"))
    return label, *counts, CASES[name]["profess_ffts"], printed


header = ["Cell", "Evaluations", "FFTs", "PROFESS's FFTs", "The paper's best"]
publish("cells", header, map(row, CELLS))
