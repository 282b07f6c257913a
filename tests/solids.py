"""The Kohn-Sham references from Quantum ESPRESSO 6.7, and small solids that need no file."""

import json

from ase import Atoms

from scfjax import ksdft
from scfjax.interop.ase import KohnSham
from scfjax.planewave import BOHR
from tests.reference import DATA, pseudo_file

CASES = json.loads((DATA / "kohn_sham.json").read_text())


def files_of(name):
    files = CASES[name]["pseudopotentials"]
    return {element: pseudo_file(f"norm-conserving/{file}") for element, file in files.items()}


def atoms_of(name, **changes):
    """With a calculator that has the reference's physics, and no other setting."""
    case = CASES[name]
    moments = case["initial_moments"]
    atoms = Atoms(case["symbols"], case["positions"], cell=case["cell"], magmoms=moments, pbc=True)
    settings = {
        "pseudopotentials": files_of(name),
        "xc": case["xc"],
        "orbital_cutoff": case["orbital_cutoff_eV"],
        "kpts": tuple(case["kpoints"]),
        "smearing": case["smearing_eV"],
        "grid": tuple(case["grid"]),
        "symmetry": True,
    }
    atoms.calc = KohnSham(**settings | changes)
    return atoms


def small(atoms, cutoff=8.0, potentials=None, **options):
    """A cheap problem with GTH potentials. The cutoff is in Hartree, and far from converged."""
    potentials = potentials or dict.fromkeys(atoms.symbols, "gth-lda")
    geometry = atoms.cell.array / BOHR, atoms.positions / BOHR
    solid = ksdft.System(*geometry, atoms.get_chemical_symbols(), potentials, cutoff=4 * cutoff)
    return ksdft.Problem(solid, cutoff=cutoff, **{"kpoints": (2, 2, 2)} | options)
