"""What the learned response saves `trust.Auto`, on molecules that had no part in making it.

python benchmarks/trust_learned.py

It was shaped and trained on compounds of H, Li, Be, C, N, O, F, P, S and Cl, in Hartree-Fock, PBE
and B3LYP. Builds are Fock matrices: the responses of the stability analysis are left out. Energies
within 2e-5 Hartree count as equal. CuF and AgH go without the model, as all transition metals do.
"""

import itertools

import jax
import numpy as np
from ase.collections import g2
from common import publish
from pyscf import gto, scf

import scfjax
from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf

jax.config.update("jax_enable_x64", True)

EQUAL = 2e-5
TOLERANCES = 1e-6, 1e-9**0.5  # the defaults of `trust.minimise` and of PySCF
BASES = "cc-pvdz", "3-21g", "6-311g", "6-31g*", "sto-3g"

# The atoms in Å, and the charge.
IONS = {
    "OH-": ("O 0 0 0; H 0 0 0.97", -1),
    "CN-": ("C 0 0 0; N 0 0 1.18", -1),
    "NO+": ("N 0 0 0; O 0 0 1.06", 1),
    "H3O+": ("O 0 0 0; H .94 0 .28; H -.47 .814 .28; H -.47 -.814 .28", 1),
    "NO2-": ("N 0 0 0; O 0 1.07 0.66; O 0 -1.07 0.66", -1),
    "HCO+": ("H 0 0 -1.09; C 0 0 0; O 0 0 1.11", 1),
    "FHF-": ("F 0 0 -1.14; H 0 0 0; F 0 0 1.14", -1),
}
OTHER_ELEMENTS = {
    "HBr": "H 0 0 0; Br 0 0 1.41",
    "KF": "K 0 0 0; F 0 0 2.17",
    "MgH2": "H 0 0 -1.70; Mg 0 0 0; H 0 0 1.70",
    "ZnH2": "H 0 0 -1.53; Zn 0 0 0; H 0 0 1.53",
    "H2Se": "Se 0 0 0; H 0 1.04 1.02; H 0 -1.04 1.02",
    "GeO": "Ge 0 0 0; O 0 0 1.62",
    "BF": "B 0 0 0; F 0 0 1.26",
    "CuF": "Cu 0 0 0; F 0 0 1.74",
    "ICl": "I 0 0 0; Cl 0 0 2.32",
    "AgH": "Ag 0 0 0; H 0 0 1.62",
}


def from_g2(names, bases=BASES):
    for name, basis in zip(names.split(), itertools.cycle(bases)):
        atoms = g2[name]
        atom = list(zip(atoms.symbols, atoms.positions, strict=True))
        spin = round(atoms.get_initial_magnetic_moments().sum())
        yield gto.M(atom=atom, basis=basis, spin=spin, verbose=0)


def kohn_sham(mol, functional):
    mf = mol.KS(xc=functional)
    mf.grids.level = 1
    return mf


def sets():
    closed = "C2H2 CH3CHO H3CNH2 N2O CF4 HOCl CH3NO2 CH3SH OCS C5H5N PH3 CH3COOH C2H6 H2CCO SiCl4"
    radicals = "CH3O CH3CO C2H5 SiH3 C3H9C ClO SO CH3S CCH C3H7"
    small = "HOCl H2CCO C2H2 SiH4 CH3COOH"
    ions = [gto.M(atom=a, charge=q, basis="aug-cc-pvdz", verbose=0) for a, q in IONS.values()]
    ecp = dict.fromkeys(("I", "Ag"), "def2-svp")
    heavy = [gto.M(atom=a, basis="def2-svp", ecp=ecp, verbose=0) for a in OTHER_ELEMENTS.values()]
    large = from_g2("C6H6 CH3CONH2 C4H4S trans-butane", ["def2-svp"])
    yield "Closed shells, RHF", map(scf.RHF, from_g2(closed))
    yield "Closed shells, PBE0", (kohn_sham(mol, "pbe0") for mol in from_g2(closed))
    functionals = itertools.product(("lda,vwn", "r2scan", "wb97x"), list(from_g2(small)))
    yield "LDA, r²SCAN and ωB97X", (kohn_sham(mol, name) for name, mol in functionals)
    yield "Radicals, UHF", map(scf.UHF, from_g2(radicals))
    yield "Radicals, ROHF", map(scf.ROHF, from_g2(radicals))
    yield "Radicals, PBE", (kohn_sham(mol, "pbe") for mol in from_g2(radicals))
    yield "Ions in aug-cc-pVDZ, RHF", map(scf.RHF, ions)
    yield "Other elements, RHF", map(scf.RHF, heavy)
    yield "Other elements, PBE0", (kohn_sham(mol, "pbe0") for mol in heavy)
    yield "cc-pVTZ, RHF", map(scf.RHF, from_g2("CS ClF SiO CH2_s1A1d", ["cc-pvtz"]))
    yield "Up to 114 functions, fitted RHF", (scf.RHF(mol).density_fit() for mol in large)


def row(label, chosen):
    before, after = builds[chosen].sum(0)
    saved = [f"{share:.0%}" for share in 1 - after / before]
    other_states = np.sum(excess[chosen] > EQUAL), np.sum(excess[chosen] < -EQUAL)
    return [label, np.sum(chosen), before[0], after[0], *saved, *other_states]


labels, problems = zip(
    *((label, scfjax_pyscf.problem(mf)) for label, mfs in sets() for mf in mfs), strict=True
)
solvers = {"without": trust.Auto(response=None), "with": trust.Auto()}
results = scfjax.study(trust.minimise, list(problems), {"solver": solvers, "tol": TOLERANCES})
builds = results["num_evals"] - results["num_responses"]
energies = np.where(results["converged"] & results["stable"], results["energy"], np.inf)
excess = np.nan_to_num(energies[:, 1] - energies[:, 0], nan=np.inf).max(-1)

header = ["Set", "Molecules", "Builds without", "Builds with", "Saved", "Saved at 3e-5"]
rows = [row(label, np.array(labels) == label) for label in dict.fromkeys(labels)]
publish("sets", [*header, "Higher", "Lower"], [*rows, row("All", np.full(len(labels), True))])
