"""Quantum ESPRESSO's pw.x along a path, with the GTH potentials and grid of a `ksdft.Problem`."""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase.io.espresso import write_espresso_in
from suites_espresso import gth_file


class Step(NamedTuple):
    iterations: int
    energy: float  # the free energy, in Hartree
    forces: np.ndarray  # in Hartree/bohr


def run(atoms, problem, cutoff, kpoints, cards=(), **namelists):
    """A `Step` for each geometry, and the whole output. `cutoff` is in Hartree."""
    if not shutil.which("pw.x"):
        raise SystemExit("This needs pw.x, as in Debian's package quantum-espresso.")
    potentials = problem.system.pseudopotentials
    namelists["control"] |= {"pseudo_dir": "."}
    namelists["system"] = {
        "ecutwfc": 2 * cutoff,
        "occupations": "smearing",
        "smearing": "fd",
        "degauss": 2 * float(problem.temperature),
        "nosym": True,
        "nbnd": problem.num_bands,
        **{f"nr{axis + 1}": size for axis, size in enumerate(problem.system.shape)},
    }
    with tempfile.TemporaryDirectory() as folder:
        for element, potential in potentials.items():
            (Path(folder) / f"{element}.gth").write_text(gth_file(element, potential))
        files = {element: f"{element}.gth" for element in potentials}
        mesh = None if kpoints == (1, 1, 1) else kpoints  # None has real orbitals
        with open(Path(folder) / "pw.in", "w") as stream:
            write_espresso_in(
                stream, atoms, namelists, files, kpts=mesh, additional_cards=list(cards)
            )
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        command = ["pw.x", "-in", "pw.in"]
        output = subprocess.check_output(command, cwd=folder, env=environment, text=True)
    cycles = output.split("Total force =")[:-1]
    return [_step(text, len(atoms)) for text in cycles], output


def _step(text, count):
    forces = re.findall(r"force =(.*)", text)[:count]
    energy = re.findall(r"!\s+total energy\s+=\s+(\S+)", text)[-1]
    return Step(text.count("iteration #"), float(energy) / 2, np.loadtxt(forces, ndmin=2) / 2)
