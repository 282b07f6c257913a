"""Whole scripts, from the start of Python to its end, beside the peer's. Ours run once before."""

import os
import subprocess
import sys

from common import DATA, aluminium_file, describe_machine, publish, race, timed

ATOMS = f"""
from ase.io import read
atoms, files = read(r"{DATA}/structures/al256-rattled.extxyz"), {{"Al": r"{aluminium_file()}"}}
"""
OFDFT = """
from scfjax import ofdft
from scfjax.interop.ase import OFDFT
atoms.calc = OFDFT(kinetic=ofdft.WT(), pseudopotentials=files, grid=(64, 64, 64))
print(atoms.get_potential_energy())
"""
DFTPY = """
from dftpy.field import DirectField
from dftpy.functional import Functional, TotalFunctional
from dftpy.grid import DirectGrid
from dftpy.ions import Ions
from dftpy.optimization import Optimization
ions = Ions.from_ase(atoms)
grid = DirectGrid(ions.cell, nr=(64, 64, 64), full=False)
total = TotalFunctional(
    PSEUDO=Functional(type="PSEUDO", grid=grid, ions=ions, PP_list=files),
    KE=Functional(type="KEDF", name="WT"),
    XC=Functional(type="XC", name="LDA", libxc=False),
    HARTREE=Functional(type="HARTREE"),
)
density = DirectField(grid=grid)
density[:] = ions.get_ncharges() / ions.cell.volume
options = {"econv": 1e-6 * len(atoms) / 27.2114, "maxiter": 500}
solver = Optimization(EnergyEvaluator=total, optimization_method="TN", optimization_options=options)
print(total.Energy(rho=solver.optimize_rho(guess_rho=density)))
"""
WATER = """
from pyscf import gto, scf
mol = gto.M(atom="O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469", basis="cc-pvdz")
"""
RHF = WATER + "mf = scf.RHF(mol)\n"
B3LYP = WATER + "from pyscf import dft\nmf = dft.RKS(mol, xc='b3lyp')\n"
SOLVE = "from scfjax.interop.pyscf import solve\nassert solve(mf).stable"
KERNEL = "mf.kernel()\nmf.stability()"
SCRIPTS = {
    "256 Al atoms with Wang-Teter, beside DFTpy": (ATOMS + OFDFT, ATOMS + DFTPY),
    "RHF/cc-pVDZ water, beside PySCF": (RHF + SOLVE, RHF + KERNEL),
    "B3LYP/cc-pVDZ water, beside PySCF": (B3LYP + SOLVE, B3LYP + KERNEL),
}


def row(name, scripts):
    def runner(script):
        environment = os.environ | {"SCFJAX_NO_CACHE": "0"}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
        return lambda: len(subprocess.check_output([sys.executable, "-c", script], env=environment))

    first = timed(runner(scripts[0]))[1]
    ours, theirs = race({script: runner(script) for script in scripts}, rounds=5).values()
    return name, *(f"{x:.2f}" for x in (first, ours, theirs, ours / theirs))


describe_machine()
header = ["Script", "First (s)", "Later (s)", "The peer's (s)", "Ours over the peer's"]
publish("scripts", header, (row(name, scripts) for name, scripts in SCRIPTS.items()))
