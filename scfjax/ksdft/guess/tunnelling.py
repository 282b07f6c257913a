"""How many k-points an axis needs where a vacuum lies across it.

An orbital hops to its image by t = ∫ ψ ∂ψ/∂z over the plane between them (Bardeen, 1961). At Γ
alone every electron gains 2t, which for a spherical atom at a distance z from that plane adds up to
2πzρ(z). A mesh of n points cancels every path of fewer than n hops.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from ...core.scalars import Scalar
from ...planewave import HARTREE, AbstractPseudopotential
from .form_factors import reference_atom

_WANTED = 0.01 / HARTREE  # for an atom, along one axis
_SMEARED = 0.3 / HARTREE  # Each further hop gains less by about 2t over this width.


def hopping_energies(
    potentials: Mapping[str, AbstractPseudopotential],
    xc: Callable[..., Scalar],
    symbols: Sequence[str],
    distances: Float[np.ndarray, "atoms 2 axes"],
) -> Float[np.ndarray, " axes"]:
    """What Γ alone gains for each atom, from their distances to the planes below and above."""
    total = np.zeros(distances.shape[-1])
    for name, potential in potentials.items():
        sphere, atom = reference_atom(potential, xc)
        # Unlike the mixed density, the orbitals' own has no noise in its tail.
        density, own = atom.occupations @ atom.orbitals**2, distances[np.array(symbols) == name]
        total += np.sum(math.pi * own * np.interp(own, sphere.r, density), axis=(0, 1))
    return total / len(symbols)


def points_needed(hopping_energy: float) -> float:
    """Infinite where the bands are as wide as a solid's."""
    if hopping_energy <= _WANTED:
        return 1
    if hopping_energy >= _SMEARED:
        return math.inf
    return math.ceil(math.log(_WANTED / _SMEARED) / math.log(hopping_energy / _SMEARED))
