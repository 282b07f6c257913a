"""The energy without the smearing of the occupations."""

from typing import TYPE_CHECKING

import numpy as np

from ..evaluation import Bands

if TYPE_CHECKING:
    from ..problem import Problem


def energy_at_zero_smearing(problem: "Problem", bands: Bands) -> float:
    """F + TS/2: in a metal, F and F + TS miss it by opposite terms in T² (Gillan, 1989)."""
    from scipy.special import entr

    filled = np.asarray(bands.occupations)
    by_point = np.sum(entr(filled) + entr(1 - filled), axis=(0, 2)) * 2 / problem.num_spins
    entropy = by_point @ np.asarray(problem.basis.weights)
    return float(bands.free_energy) + float(problem.temperature) * float(entropy) / 2
