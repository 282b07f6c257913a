"""Random metals, slabs, compounds and molecules, as Kohn-Sham problems in PBE.

Each is on one of five grids, which sets its cutoff, and has one of a few numbers of bands. So
`scfjax.stack` can pad them to a few shapes, and each shape is compiled once.
"""

import collections
import warnings

import equinox as eqx
import jax
import numpy as np
from ase.build import bulk, molecule, surface
from ase.collections import g2
from ase.data import atomic_numbers, covalent_radii
from ase.symbols import string2symbols

import scfjax
from scfjax import ksdft
from scfjax.interop.ase import system

METALS = string2symbols("LiBeNaMgAlCaScTiVCrFeNiCuZnRbSrZrNbMoRuRhPdCdCsBaHfWOsIrPtAuTlPb")
CATIONS = METALS + ["K", "Mn", "Co", "Ga", "Y", "Ag", "In", "Sn", "Ta", "Re"]
ANIONS = ["H", "C", "N", "O", "O", "F", "P", "S", "Cl", "Se", "Br", "I"]
COVALENT = (
    ["B", "C", "Al", "Si", "Ga", "Ge", "In", "Sn", "Zn", "Cd", "Be"],
    ["C", "N", "O", "Si", "P", "As", "Sb", "S", "Se", "Te"],
)
MOMENTS = {"Cr": 2.0, "Mn": 3.0, "Fe": 2.5, "Co": 1.5, "Ni": 0.8}
# Valences without the semicore shells, which GTH potentials also come in.
VALENCES = {"Na": 1, "Mg": 2, "Ga": 3, "In": 3, "Tl": 3, "Ru": 8, "Rh": 9, "Pd": 10, "W": 6}
VALENCES |= {"Ta": 5, "Re": 7, "Os": 8, "Ir": 9, "Pt": 10}
# benchmarks/ksdft_learned.py tests on these, and on metals that are not among the METALS.
UNSEEN = [{"Fe", "Rh"}, {"Cr", "N"}, {"Nb", "C"}, {"Ga", "P"}, {"Al", "N"}, {"Ba", "O"}]
MOLECULES = [name for name in g2.names if 1 < len(g2[name]) < 8 and name not in ("C2H4", "NO2")]
KINDS = "metal", "rocksalt", "molecule", "alloy", "covalent", "slab", "rocksalt", "molecule"
BANDS = np.array([10, 14, 19, 25, 32, 40])
FEWEST = 15  # materials that are worth a compilation


def compound(rng, first, second, structure, lattice_over_bond):
    pair = rng.choice(first), rng.choice(second)
    if set(pair) in UNSEEN:
        return compound(rng, first, second, structure, lattice_over_bond)
    bond = sum(covalent_radii[atomic_numbers[x]] for x in pair) * rng.uniform(0.94, 1.05)
    return bulk("".join(pair), structure, a=lattice_over_bond * bond)


def random_structure(rng, kind):
    """The atoms, the k-mesh and the grid."""
    metal = bulk(rng.choice(METALS))
    metal.set_cell(metal.cell * rng.uniform(0.97, 1.04), scale_atoms=True)
    match kind:
        case "metal":
            return metal, (3, 3, 2) if len(metal) > 1 else (4, 4, 4), (16 + 8 * len(metal),) * 3
        case "slab":
            atoms = surface(metal, (0, 0, 1), 2 if len(metal) > 1 else 3, vacuum=3.2)
            return atoms, (2, 2, 1), (20, 20, 96)
        case "molecule":
            atoms = molecule(rng.choice(MOLECULES))
            atoms.rattle(0.02, rng=rng)
            atoms.cell = 0.6 * np.ptp(atoms.positions, axis=0) + rng.uniform(4.6, 5.2, 3)
            return atoms, (1, 1, 1), (40,) * 3
        case "covalent":
            atoms = compound(rng, *COVALENT, "zincblende", 2.34)
            atoms.rattle(0.05, rng=rng)
            return atoms, (2, 2, 2), (24,) * 3
        case "alloy":
            atoms = compound(rng, METALS, CATIONS + 4 * [*MOMENTS], "cesiumchloride", 1.1)
        case _:
            atoms = compound(rng, CATIONS, ANIONS, "rocksalt", 2)
    is_hard = set(atoms.symbols) & {*MOMENTS, "N", "O", "F"}
    return atoms, (3, 3, 3), (32 if is_hard else 24,) * 3


def random_problem(rng, kind):
    atoms, kpoints, grid = random_structure(rng, kind)
    if kind not in ("molecule", "slab"):
        atoms.set_initial_magnetic_moments([MOMENTS.get(x, 0) for x in atoms.symbols])
    names = dict.fromkeys(atoms.symbols, "gth-pbe")
    names |= {x: f"gth-pbe-q{VALENCES[x]}" for x in names if x in VALENCES and rng.random() < 0.7}
    solid, settings = system(atoms, names, grid=grid), {"kpoints": kpoints, "temperature": 0.005}
    bands = BANDS[np.searchsorted(BANDS, ksdft.Problem(solid).num_bands - 2)]  # near the default
    return ksdft.Problem(solid, num_bands=int(bands), symmetry=True, **settings)


def random_problems(count, seed):
    """Lists of problems, each padded to the shape of the others in its list."""
    rng, groups = np.random.default_rng(seed), collections.defaultdict(list)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cutoff")  # Many are low, to be quick.
        for index in range(count):
            problem = random_problem(rng, KINDS[index % len(KINDS)])
            groups[problem.system.shape, problem.num_spins, problem.num_bands].append(problem)
    return [padded_alike(members) for members in groups.values() if len(members) >= FEWEST]


def padded_alike(problems):
    arrays, rest = eqx.partition(jax.device_get(scfjax.stack(problems)), eqx.is_array)
    members = (jax.tree.map(lambda x, i=i: x[i, ...], arrays) for i in range(len(problems)))
    return [eqx.combine(member, rest) for member in members]
