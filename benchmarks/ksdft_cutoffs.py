"""`KohnSham`'s default cutoff beside a converged one, for each element of the default table.

python benchmarks/ksdft_cutoffs.py atoms|crystals [--xc LDA] [element ...]

`atoms` takes a second for each: the free atom, self-consistent at the default cutoff and at 35 keV,
on finer meshes than the default's own estimate has. `crystals` takes a minute or more: the element
in fcc with touching covalent spheres and one k-point, at the default cutoff and at twice that.
"""

import argparse
import math

import jax
import numpy as np
from ase.build import bulk
from ase.units import GPa
from common import table

from scfjax.interop.ase import KohnSham
from scfjax.ksdft.guess.cutoffs import default_cutoff
from scfjax.ksdft.guess.free_atom import bessel_sphere, sample_ion, solve_atom
from scfjax.planewave import BOHR, HARTREE, read_gth
from scfjax.planewave.pseudopotentials.elements import SYMBOLS, covalent_radius
from scfjax.planewave.xc import xc_functional

jax.config.update("jax_enable_x64", True)


def cutoff_of(element, xc):
    potential = read_gth(element, f"gth-{xc.lower()}")
    return potential, default_cutoff({element: potential}, xc_functional(xc))


def atom(element, xc):
    potential, cutoff = cutoff_of(element, xc)
    sphere = bessel_sphere(194, 1600, 0.09, 102.0)
    ion = sample_ion(potential, sphere)
    default, converged = (
        solve_atom(ion, np.array(limit), sphere, xc_functional(xc)) for limit in (cutoff, math.inf)
    )
    error = float(default.free_energy - converged.free_energy) * HARTREE
    failed = "" if default.converged and converged.converged else " (not self-consistent)"
    return element, f"{cutoff * HARTREE:.0f}", f"{1e3 * error:.1f}{failed}"


def crystal(element, xc):
    cutoff, found = cutoff_of(element, xc)[1] * HARTREE, []
    # No solid packs small atoms as closely as their bonds are short.
    atoms = bulk(element, "fcc", max(math.sqrt(8) * covalent_radius(element) * BOHR, 3.0))
    atoms.set_initial_magnetic_moments(None)
    for factor in (1, 2):
        settings = {"kpts": [(0.25, 0.25, 0.25)], "smearing": 0.3, "energy_tol": 1e-6}
        atoms.calc = KohnSham(xc=xc, orbital_cutoff=factor * cutoff, **settings)
        pressure = -atoms.get_stress()[:3].mean() / GPa
        found.append([1e3 * atoms.get_potential_energy(force_consistent=True), pressure])
    jax.clear_caches()
    energy, pressure = np.subtract(*found)
    return element, f"{cutoff:.0f}", f"{energy:.1f}", f"{pressure:.2f}"


parser = argparse.ArgumentParser()
parser.add_argument("kind", choices=["atoms", "crystals"])
parser.add_argument("elements", nargs="*", default=SYMBOLS[: SYMBOLS.index("Rn") + 1])
parser.add_argument("--xc", choices=["PBE", "LDA"], default="PBE")
given = parser.parse_intermixed_args()
header = ["Element", "Default (eV)", "Energy's error (meV)"]
if given.kind == "atoms":
    table(header, (atom(element, given.xc) for element in given.elements))
else:
    table([*header, "Pressure's (GPa)"], (crystal(element, given.xc) for element in given.elements))
