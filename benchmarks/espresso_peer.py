"""Quantum ESPRESSO's pw.x on a reference case, with its default mixing and eigensolver."""

import os
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from ase.io.espresso import write_espresso_in
from ase.units import Ry
from common import ROOT  # noqa: F401, for its path to the tests

from tests.solids import CASES, atoms_of, files_of

GAVE_UP = "convergence NOT achieved"


def write_input(name, folder):
    case, atoms, files = CASES[name], atoms_of(name), files_of(name)
    system = {
        "ecutwfc": case["orbital_cutoff_eV"] / Ry,
        "occupations": "smearing",
        "smearing": "fd",
        "degauss": case["smearing_eV"] / Ry,
    }
    if any(case["initial_moments"]):
        # From its own moment over its valence, the iron atom ends without any.
        system |= {"nspin": 2, "starting_magnetization(1)": 0.4}
        atoms.set_initial_magnetic_moments(None)
    control = {"pseudo_dir": str(next(iter(files.values())).parent), "disk_io": "none"}
    settings = {"control": control, "system": system, "electrons": {"conv_thr": 1e-10}}
    names = {element: file.name for element, file in files.items()}
    kpoints = None if case["kpoints"] == [1, 1, 1] else case["kpoints"]  # None has real orbitals
    with open(Path(folder) / "pw.in", "w") as stream:
        write_espresso_in(stream, atoms, settings, names, kpts=kpoints, koffset=(0, 0, 0))


def run(name, ranks=1, pools=1):
    """Its seconds, and its output. MPI's own start is not counted. It may have given up."""
    if not shutil.which("pw.x"):
        raise SystemExit("The race needs pw.x, as in Debian's package quantum-espresso.")
    launcher = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-np", str(ranks)]
    command = [*launcher, "pw.x", "-nk", str(pools), "-in", "pw.in"]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        write_input(name, folder)
        start = time.perf_counter()
        done = subprocess.run(command, cwd=folder, env=environment, text=True, capture_output=True)
        seconds, output = time.perf_counter() - start, done.stdout
    if GAVE_UP not in output:
        done.check_returncode()
    if own := re.search(r"PWSCF\s+:.*CPU\s+([\d.]+)s WALL", output):
        seconds = float(own[1])
    return seconds, output


def best_layout(name, cores):
    """A rank on each core, with the plane waves or the k-points shared out, whichever is faster."""
    if CASES[name]["irreducible_kpoints"] < cores:
        return cores, 1
    return min([(cores, 1), (cores, cores)], key=lambda layout: run(name, *layout)[0])
