"""Open-shell and stretched molecules beyond the reference files. Lengths are in Å.

The default was developed with `DEVELOPMENT` in view. Of `UNSEEN`, only BN, Co2 and Ni played a
part in that.
"""

from pyscf import dft, gto, scf


def _pair(first, second, length):
    return f"{first} 0 0 0; {second} 0 0 {length}"


def _chain(count, spacing):
    return "; ".join(f"H 0 0 {spacing * i:.2f}" for i in range(count))


# The atoms, 2S, the method or functional, and the basis.
DEVELOPMENT = {
    "Sc": ("Sc", 1, "UHF", "def2-svp"),
    "Ti": ("Ti", 2, "UHF", "def2-svp"),
    "V": ("V", 3, "UHF", "def2-svp"),
    "Co": ("Co", 3, "UHF", "def2-svp"),
    "Ni": ("Ni", 2, "UHF", "def2-svp"),
    "Ti, ROHF": ("Ti", 2, "ROHF", "6-31g"),
    "Co, PBE0": ("Co", 3, "pbe0", "6-31g"),
    "Fe, PBE": ("Fe", 4, "pbe", "6-31g"),
    "TiO": (_pair("Ti", "O", 1.62), 2, "UHF", "def2-svp"),
    "VO": (_pair("V", "O", 1.59), 3, "UHF", "def2-svp"),
    "MnO": (_pair("Mn", "O", 1.65), 5, "UHF", "def2-svp"),
    "NiO": (_pair("Ni", "O", 1.63), 2, "UHF", "def2-svp"),
    "CoH": (_pair("Co", "H", 1.52), 2, "UHF", "def2-svp"),
    "NiH": (_pair("Ni", "H", 1.48), 1, "UHF", "def2-svp"),
    "CrN": (_pair("Cr", "N", 1.56), 3, "UHF", "6-31g"),
    "FeS": (_pair("Fe", "S", 2.02), 4, "UHF", "6-31g"),
    "FeC": (_pair("Fe", "C", 1.6), 2, "UHF", "6-31g"),
    "FeF, ROHF": (_pair("Fe", "F", 1.78), 5, "ROHF", "6-31g"),
    "VH, B3LYP": (_pair("V", "H", 1.7), 4, "b3lyp", "6-31g"),
    "Ti2": (_pair("Ti", "Ti", 1.94), 2, "UHF", "6-31g"),
    "V2": (_pair("V", "V", 1.77), 2, "UHF", "6-31g"),
    "Mn2": (_pair("Mn", "Mn", 3.2), 0, "UHF", "6-31g"),
    "Fe2": (_pair("Fe", "Fe", 2.02), 6, "UHF", "6-31g"),
    "Ni2": (_pair("Ni", "Ni", 2.15), 2, "UHF", "6-31g"),
    "C2": (_pair("C", "C", 1.24), 0, "UHF", "cc-pvdz"),
    "C2, 2.2": (_pair("C", "C", 2.2), 0, "UHF", "cc-pvdz"),
    "O2, 2.2": (_pair("O", "O", 2.2), 2, "UHF", "cc-pvdz"),
    "F2, 2.5": (_pair("F", "F", 2.5), 0, "UHF", "cc-pvdz"),
    "CO, 2.4": (_pair("C", "O", 2.4), 0, "UHF", "cc-pvdz"),
    "CN, 2.0": (_pair("C", "N", 2.0), 1, "UHF", "cc-pvdz"),
    "NO, 2.0": (_pair("N", "O", 2.0), 1, "UHF", "cc-pvdz"),
    "P2, 3.2": (_pair("P", "P", 3.2), 0, "UHF", "6-31g"),
    "N2, 2.2, RHF": (_pair("N", "N", 2.2), 0, "RHF", "cc-pvdz"),
    "N2, 2.2, PBE": (_pair("N", "N", 2.2), 0, "pbe", "6-31g"),
    "H2O, 2.2": ("O 0 0 0; H 0 1.74 1.35; H 0 -1.74 1.35", 0, "UHF", "cc-pvdz"),
    "O3": ("O 0 0 0; O 0 1.09 0.67; O 0 -1.09 0.67", 0, "UHF", "6-31g"),
    "NO3": ("N 0 0 0; O 1.24 0 0; O -0.62 1.074 0; O -0.62 -1.074 0", 1, "UHF", "6-31g"),
    "H8, 2.2": (_chain(8, 2.2), 0, "UHF", "6-31g"),
}
UNSEEN = {
    "Zr": ("Zr", 2, "UHF", "def2-svp"),
    "Ru": ("Ru", 4, "UHF", "def2-svp"),
    "Mn, quartet": ("Mn", 3, "UHF", "def2-svp"),
    "Cr, quintet": ("Cr", 4, "UHF", "6-31g"),
    "Ni, B3LYP": ("Ni", 2, "b3lyp", "6-31g"),
    "V, PBE0": ("V", 3, "pbe0", "6-31g"),
    "Co, ROHF": ("Co", 3, "ROHF", "6-31g"),
    "ScO": (_pair("Sc", "O", 1.67), 1, "UHF", "def2-svp"),
    "CrO": (_pair("Cr", "O", 1.62), 4, "UHF", "def2-svp"),
    "CoO": (_pair("Co", "O", 1.63), 3, "UHF", "def2-svp"),
    "CuO": (_pair("Cu", "O", 1.72), 1, "UHF", "def2-svp"),
    "TiH": (_pair("Ti", "H", 1.78), 3, "UHF", "def2-svp"),
    "CrH": (_pair("Cr", "H", 1.66), 5, "UHF", "def2-svp"),
    "VN": (_pair("V", "N", 1.57), 2, "UHF", "6-31g"),
    "FeN": (_pair("Fe", "N", 1.58), 1, "UHF", "6-31g"),
    "NiC": (_pair("Ni", "C", 1.63), 0, "UHF", "6-31g"),
    "CoCl": (_pair("Co", "Cl", 2.07), 2, "UHF", "6-31g"),
    "TiF, B3LYP": (_pair("Ti", "F", 1.83), 3, "b3lyp", "6-31g"),
    "Sc2": (_pair("Sc", "Sc", 2.6), 4, "UHF", "6-31g"),
    "Co2": (_pair("Co", "Co", 2.0), 4, "UHF", "6-31g"),
    "Mo2": (_pair("Mo", "Mo", 1.93), 0, "UHF", "def2-svp"),
    "B2": (_pair("B", "B", 1.59), 2, "UHF", "cc-pvdz"),
    "BN, 2.0": (_pair("B", "N", 2.0), 0, "UHF", "cc-pvdz"),
    "SiO, 2.8": (_pair("Si", "O", 2.8), 0, "UHF", "cc-pvdz"),
    "S2, 3.2": (_pair("S", "S", 3.2), 2, "UHF", "6-31g"),
    "PN, 2.6": (_pair("P", "N", 2.6), 0, "UHF", "cc-pvdz"),
    "BeO, 2.6, RHF": (_pair("Be", "O", 2.6), 0, "RHF", "cc-pvdz"),
    "HCl, 3.0, PBE": (_pair("H", "Cl", 3.0), 0, "pbe", "6-31g"),
    "C2H2, 2.2": ("C 0 0 0; C 0 0 2.2; H 0 0 -1.06; H 0 0 3.26", 0, "UHF", "6-31g"),
    "NH3, 2.1": ("N 0 0 0; H 1.95 0 .8; H -.975 1.689 .8; H -.975 -1.689 .8", 0, "UHF", "6-31g"),
    "C2H": ("C 0 0 0; C 0 0 1.21; H 0 0 -1.06", 1, "UHF", "cc-pvdz"),
    "ClO2": ("Cl 0 0 0; O 0 1.26 0.76; O 0 -1.26 0.76", 1, "UHF", "6-31g"),
}


def mean_field(name):
    atom, spin, method, basis = (DEVELOPMENT | UNSEEN)[name]
    ecp = {element: basis for element in ("Zr", "Mo", "Ru") if element in atom}
    mol = gto.M(atom=atom, spin=spin, basis=basis, ecp=ecp, verbose=0)
    return getattr(scf, method)(mol) if method.isupper() else dft.UKS(mol, xc=method)
