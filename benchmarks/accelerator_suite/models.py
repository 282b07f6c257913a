"""Crystals and molecules that need no file and no other code, in atomic units."""

import itertools

import numpy as np
from scipy.special import erf

from scfjax import ksdft, trust
from scfjax.planewave import BOHR, NormConserving, System
from scfjax.planewave.pseudopotentials.goedecker import GaussianChannel, GaussianLocal
from scfjax.trust.energies.hartree_fock import packed_exchange

FCC = np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]]) / 2
POINTS_PER_CELL = 16  # along an edge of aluminium's cube
EXPONENTS = (3.425, 0.624, 0.169)  # of hydrogen's s functions: those of STO-3G, uncontracted


def goedecker(valence, radius, well, s_radius, s_strengths, p_radius, p_strength):
    h11, h12, h22 = s_strengths
    s = GaussianChannel(0, np.array([[h11, h12], [h12, h22]]), s_radius)
    p = GaussianChannel(1, np.array([[p_strength]]), p_radius)
    return NormConserving(GaussianLocal(valence, radius, np.array([well])), (s, p))


# For the LDA, from Hartwigsen, Goedecker and Hutter (1998). Each has five projectors.
NONLOCAL = {
    "Al": (3.0, 0.45, -8.491351, 0.460104, (5.088340, -1.037843, 2.679700), 0.536744, 2.193438),
    "Si": (4.0, 0.44, -7.336103, 0.422738, (5.906928, -1.261894, 3.258196), 0.484278, 2.727013),
}


def rattled_cubes(basis, edge, cells, rattle):
    """The cell and the positions of `cells`³ cubes. NumPy keeps this generator's stream fixed."""
    corners = np.array(list(itertools.product(range(cells), repeat=3)))
    positions = edge * (corners[:, None] + basis).reshape(-1, 3)
    shifts = np.random.RandomState(0).normal(0, rattle, positions.shape)
    return cells * edge * np.eye(3), positions + shifts


def aluminium(cells):
    """With the built-in local potential."""
    cell, positions = rattled_cubes(FCC, 3.97 / BOHR, cells, 0.1 / BOHR)
    return System(cell, positions, ["Al"] * len(positions), grid=(POINTS_PER_CELL * cells,) * 3)


def kohn_sham(symbol, cell, positions, cutoff, **options):
    potentials = {symbol: goedecker(*NONLOCAL[symbol])}
    system = System(cell, positions, [symbol] * len(positions), potentials, cutoff=4 * cutoff)
    return ksdft.Problem(system, cutoff=cutoff, **options)


def silicon(cells, cutoff):
    """At Γ. A given number of bands cannot grow, which would compile the solve again."""
    cell, positions = rattled_cubes(np.vstack([FCC, FCC + 0.25]), 5.43 / BOHR, cells, 0.05 / BOHR)
    bands = round(2.3 * len(positions)) + 12
    return kohn_sham("Si", cell, positions, cutoff, temperature=0.002, num_bands=bands)


def metal(mesh, cutoff, **options):
    """One atom of fcc aluminium, with no symmetry but that of time reversal."""
    options |= {"kpoints": (mesh,) * 3, "num_bands": 8}
    return kohn_sham("Al", 4.03 / BOHR * FCC[1:], np.zeros((1, 3)), cutoff, **options)


def hydrogen_chain(atoms, seed):
    """Rattled molecules in a row."""
    steps = np.resize([2.6, 1.5], atoms)
    shifts = np.random.RandomState(seed).normal(0, 0.1, (atoms, 3))
    return np.outer(np.cumsum(steps), [0, 0, 1]) + shifts


def hartree_fock(nuclei):
    """A closed shell of hydrogen atoms, with the integrals of Boys (1950) over s Gaussians."""
    centres = np.repeat(nuclei, len(EXPONENTS), axis=0)
    exponents = np.tile(EXPONENTS, len(nuclei))
    i, j = np.tril_indices(len(centres))
    a, b = exponents[i], exponents[j]
    # Each product of two Gaussians is a Gaussian cloud, whose charge is their overlap.
    total, reduced = a + b, a * b / (a + b)
    middle = (a[:, None] * centres[i] + b[:, None] * centres[j]) / total[:, None]
    apart = np.sum((centres[i] - centres[j]) ** 2, axis=1)
    overlap = (4 * reduced / total) ** 0.75 * np.exp(-reduced * apart)
    kinetic = reduced * (3 - 2 * reduced * apart) * overlap
    attraction = overlap * _screened_coulomb(middle, nuclei, total[:, None]).sum(axis=1)
    between = _screened_coulomb(middle, middle, 1 / np.add.outer(1 / total, 1 / total))
    repulsion = np.outer(overlap, overlap) * between
    constant = sum(1 / np.linalg.norm(p - q) for p, q in itertools.combinations(nuclei, 2))

    matrices = np.zeros((2, len(centres), len(centres)))
    matrices[:, i, j] = matrices[:, j, i] = overlap, kinetic - attraction
    charge = 2 * repulsion - packed_exchange(repulsion)
    energy = trust.PackedHartreeFock(matrices[1], constant, charge, None)
    return trust.Problem(matrices[0], len(nuclei), energy)


def _screened_coulomb(here, there, exponent):
    distance = np.maximum(np.linalg.norm(here[:, None] - there, axis=-1), 1e-10)
    return erf(np.sqrt(exponent) * distance) / distance
