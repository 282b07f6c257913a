"""Quantum ESPRESSO's pw.x on a case of the suite of solids, with the same potentials and grid."""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.io.espresso import write_espresso_in

from scfjax.planewave import read_gth


class Run(NamedTuple):
    converged: bool
    energy: float  # the free energy, in Hartree
    iterations: int
    code: str


def gth_file(element, potential):
    """In ABINIT's format 10, with zeros for the spin-orbit terms."""
    local = potential.local
    # pw.x expects at least one channel, which may be empty.
    channels = [(each.radius, each.strengths) for each in potential.channels] or [(1.0, [])]
    rows = [
        [element],
        [atomic_numbers[element], local.valence, 0],
        [10, 1, len(channels) - 1, len(channels) - (not potential.channels), 2001, 0],
        [local.radius, len(local.coefficients), *local.coefficients],
        [len(channels)],
    ]
    for degree, (radius, strengths) in enumerate(channels):
        upper = [row[i:] for i, row in enumerate(strengths)]
        rows += [[radius, len(upper), *(x for row in upper[:1] for x in row)], *upper[1:]]
        rows += [0 * row for row in upper if degree > 0]
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def write_input(case, folder, electrons):
    atoms = Atoms(case["symbols"], case["positions"], cell=case["cell"], pbc=True)
    potentials = {x: read_gth(x, name) for x, name in case["pseudopotentials"].items()}
    for element, potential in potentials.items():
        (folder / f"{element}.gth").write_text(gth_file(element, potential))
    if case["initial_moments"]:  # pw.x takes them as shares of the valence
        valences = [float(potentials[element].valence) for element in case["symbols"]]
        atoms.set_initial_magnetic_moments(np.divide(case["initial_moments"], valences))
    system = {
        "ecutwfc": 2 * case["cutoff"],
        "occupations": "smearing",
        "smearing": "fd",
        "degauss": 2 * case["temperature"],
        "nbnd": case["num_bands"],
        # pw.x would impose even those operations that a shifted mesh lacks, as in fcc.
        "nosym": not case["gamma"] and not atoms.cell.orthorhombic,
        **{f"nr{axis + 1}": size for axis, size in enumerate(case["grid"])},
    }
    control = {"pseudo_dir": ".", "disk_io": "none"}
    settings = {"control": control, "system": system, "electrons": electrons}
    files = {element: f"{element}.gth" for element in potentials}
    kpoints = None if case["kpoints"] == [1, 1, 1] else case["kpoints"]  # None has real orbitals
    shifts = [int(not case["gamma"] and size % 2 == 0) for size in case["kpoints"]]
    with open(folder / "pw.in", "w") as stream:
        write_espresso_in(stream, atoms, settings, files, kpts=kpoints, koffset=shifts)


def run(case, energy_tol, limit, **electrons):
    """`electrons` are entries of that namelist."""
    if not shutil.which("pw.x"):
        raise SystemExit("This needs pw.x, as in Debian's package quantum-espresso.")
    electrons |= {"conv_thr": 2 * energy_tol, "electron_maxstep": limit}
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        write_input(case, Path(folder), electrons)
        command = ["pw.x", "-in", "pw.in"]
        output = subprocess.run(
            command, cwd=folder, env=environment, text=True, capture_output=True
        )
    energies = re.findall(r"total energy\s+=\s+(\S+) Ry", output.stdout)
    if not energies:
        raise RuntimeError(output.stdout + output.stderr)
    version = re.search(r"PWSCF v\.([\d.]+)", output.stdout)[1]
    converged = "convergence has been achieved" in output.stdout
    return Run(converged, float(energies[-1]) / 2, len(energies), f"Quantum ESPRESSO {version}")
