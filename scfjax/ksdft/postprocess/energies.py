"""Energies that a solve leaves out: that at zero smearing, and the levels of the empty bands."""

import numpy as np

from ...core.algebra import tree
from ...planewave.grid import Field
from ..bands.eigensolver import SPARE_BANDS
from ..bands.output import Bands
from ..basis.orbitals import Levels
from ..problem import Problem


def energy_at_zero_smearing(problem: Problem, bands: Bands) -> float:
    """F + TS/2: in a metal, F and F + TS miss it by opposite terms in T² (Gillan, 1989)."""
    from scipy.special import entr

    filled = np.asarray(bands.occupations)
    by_point = np.sum(entr(filled) + entr(1 - filled), axis=(0, 2)) * 2 / problem.num_spins
    entropy = by_point @ np.asarray(problem.basis.weights)
    return float(bands.free_energy) + float(problem.temperature) * float(entropy) / 2


def accurate_levels(problem: Problem, density: Field) -> Levels:
    """Of every band. The highest converge slowly, so spare ones are put above them."""
    bands = min(problem.num_bands + SPARE_BANDS, problem.basis.fewest)
    levels = tree.replace(problem, num_bands=bands).evaluate(density)[1].eigenvalues
    return levels[..., : problem.num_bands]
