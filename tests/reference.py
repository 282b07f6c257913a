"""The reference ground states from PROFESS 3.0, and the files that they need."""

import json
import os
from pathlib import Path

import ase.io
import pytest

from scfjax import ofdft
from scfjax.interop import ase as scfjax_ase
from scfjax.suites.orbital_free import kinetic_functional
from scfjax.suites.suite import read_data

DATA = Path(__file__).parent / "data"
# Those that need no file are in the package, with their structures.
SHIPPED = {name: case for name, case in read_data("orbital_free").items() if "terms_eV" in case}
CASES = SHIPPED | json.loads((DATA / "ofdft.json").read_text())


def pseudo_file(name):
    folder = os.environ.get("SCFJAX_PSEUDO_DIR")
    if not folder or not (Path(folder) / name).exists():
        pytest.skip(f"needs the published file {name}: set SCFJAX_PSEUDO_DIR to its folder")
    return Path(folder) / name


def structure(name):
    for label, case in SHIPPED.items():
        if label.startswith(f"{name}/"):
            return ase.Atoms(case["symbols"], case["positions"], cell=case["cell"], pbc=True)
    return ase.io.read(DATA / "structures" / f"{name}.extxyz")


def settings(name):
    """The calculator's arguments for a reference case."""
    case = CASES[name]
    files = case.get("pseudopotentials")
    return {
        "kinetic": kinetic_functional(case),
        "xc": case["xc"],
        "grid": tuple(case["grid"]),
        "pseudopotentials": files
        and {element: pseudo_file(file) for element, file in files.items()},
    }


def atoms_of(name, **changes):
    atoms = structure(name.split("/")[0])
    atoms.calc = scfjax_ase.OFDFT(**settings(name) | changes)
    return atoms


def system_and_functional(name):
    given = settings(name)
    atoms = structure(name.split("/")[0])
    system = scfjax_ase.system(atoms, given["pseudopotentials"], grid=given["grid"])
    return system, ofdft.Functional(given["kinetic"], given["xc"])
