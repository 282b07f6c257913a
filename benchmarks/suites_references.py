"""The reference energies of `scfjax.suites`, from Quantum ESPRESSO and DFTpy.

python benchmarks/suites_references.py solids|orbital_free [case ...]

The molecules' references, and those from PROFESS, are kept as they were obtained.
"""

import json
import sys
import tempfile
from importlib import metadata
from pathlib import Path

import jax
import numpy as np
import suites_espresso
from ase import Atoms

from scfjax import suites
from scfjax.planewave import BOHR, HARTREE, AppelbaumHamann, GoodwinNeedsHeine
from scfjax.suites.suite import read_data


def write_data(name, entries):
    """One line to an entry, so that a diff shows which have moved."""
    lines = (f' "{key}": {json.dumps(entry, ensure_ascii=False)}' for key, entry in entries.items())
    path = Path(suites.__file__).parent / "data" / f"{name}.json"
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def solid(case):
    """The lowest of two runs. The second is damped, and starts a weak magnet from large moments."""
    moments, damped = case["initial_moments"], dict(case)
    if moments and max(moments) < 1:
        damped["initial_moments"] = [3 * np.sign(moment) for moment in moments]
    screening = {"mixing_mode": "local-TF" if case["kind"] == "sloshing" else "plain"}
    runs = [
        suites_espresso.run(case, 5e-11, 100, **screening),
        suites_espresso.run(damped, 5e-11, 100, mixing_beta=0.3, mixing_ndim=20, **screening),
    ]
    print(*runs, sep="\n")
    best = min((run for run in runs if run.converged), key=lambda run: run.energy)
    return {"energy": round(best.energy, 8), "reference_from": best.code}


def write_recpot(potential, path):
    """V(q) in eV Å³, from q = 0 in even steps."""
    q = np.linspace(0, 30, 15000)
    with jax.enable_x64(True):
        values = np.asarray(potential(q)) * HARTREE * BOHR**3
    rows = (" ".join(map(repr, row)) for row in values.reshape(-1, 3).tolist())
    last = q[-1] / BOHR
    path.write_text(
        "\n".join(["START COMMENT", "END COMMENT", "3 5", str(last), *rows, "1000", ""])
    )


def cell(case):
    """The lowest energy of DFTpy's truncated Newton method and of its conjugate gradients."""
    from dftpy.constants import environ
    from dftpy.field import DirectField
    from dftpy.functional import Functional, TotalFunctional
    from dftpy.grid import DirectGrid
    from dftpy.ions import Ions
    from dftpy.optimization import Optimization

    environ["LOGLEVEL"] = 4
    ions = Ions.from_ase(Atoms(case["symbols"], case["positions"], cell=case["cell"], pbc=True))
    grid, element = DirectGrid(ions.cell, nr=case["grid"], full=False), case["symbols"][0]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"{element}.recpot"
        write_recpot({"Al": GoodwinNeedsHeine, "Si": AppelbaumHamann}[element](), path)
        files = {element: str(path)}
        pseudo = Functional(type="PSEUDO", grid=grid, ions=ions, PP_list=files, PME=False)
    names = {"tf_weight": "x", "vw_weight": "y"}
    total = TotalFunctional(
        KE=Functional(type="KEDF", **{names.get(k, k): x for k, x in case["kinetic"].items()}),
        XC=Functional(type="XC", name="LDA", libxc=False),
        HARTREE=Functional(type="HARTREE"),
        PSEUDO=pseudo,
    )
    density, energies = DirectField(grid=grid), []
    density[:] = ions.get_ncharges() / ions.cell.volume
    for method in ("TN", "CG-HS"):  # each goes on from the last
        options = {"econv": 1e-9, "maxiter": 300}
        optimiser = Optimization(
            EnergyEvaluator=total, optimization_method=method, optimization_options=options
        )
        density = optimiser.optimize_rho(guess_rho=density)
        energies.append(float(total.Energy(rho=density)) * HARTREE)
    print(energies)
    code = f"DFTpy {metadata.version('dftpy')}"
    return {"energy_eV": round(min(energies), 6), "reference_from": code}


if __name__ == "__main__":
    suite, *names = sys.argv[1:]
    cases, find = read_data(suite), {"solids": solid, "orbital_free": cell}[suite]
    for name in names or cases:
        if not cases[name]["reference_from"].startswith("PROFESS"):
            print(name, flush=True)
            cases[name] |= find(cases[name])
            write_data(suite, cases)
