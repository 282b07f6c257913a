"""The orbitals' cutoff, where the user gives none: that which the free atoms' energies need.

A solid's orbitals have the same short waves, which come from the core. To first order in the
density, a cutoff raises the energy by Σ f δε in the potential of the converged atom.
"""

import bisect
import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from ..core.scalars import Scalar
from ..planewave import HARTREE, AbstractPseudopotential
from .radial import NODES, SHELLS, bessel_sphere, radial_functional, sample_ion, solve_atom

_WANTED = 0.01 / HARTREE  # for an atom
_RESOLUTION = 172, 1200, 0.1, 90.0  # It reaches 27 keV, well past the highest of the cutoffs.
# Bonds bend the orbitals too, which outweighs the core of a soft potential.
_CUTOFFS = np.arange(400, 18001, 10) / HARTREE


def default_cutoff(
    potentials: Mapping[str, AbstractPseudopotential], xc: Callable[..., Scalar]
) -> float:
    """What the hardest potential needs."""
    return max(_needed_cutoff(name, potential, xc) for name, potential in potentials.items())


def _needed_cutoff(
    name: str, potential: AbstractPseudopotential, xc: Callable[..., Scalar]
) -> float:
    sphere = bessel_sphere(*_RESOLUTION)
    ion = sample_ion(potential, sphere)
    atom = jax.device_get(solve_atom(ion, jnp.asarray(math.inf), sphere, radial_functional(xc)))

    def error(cutoff: float) -> float:
        counts = np.sum(sphere.wavenumbers**2 / 2 <= cutoff, axis=1)
        levels = [
            np.linalg.eigvalsh(h[:n, :n])[:3]
            for h, n in zip(atom.hamiltonians, counts, strict=True)
        ]
        return float(atom.occupations @ (np.array(levels)[SHELLS, NODES] - atom.levels))

    if not (least := error(_CUTOFFS[-1])) <= _WANTED:
        raise ValueError(
            f"The pseudopotential of {name} is too hard for a default cutoff: even at "
            f"{_CUTOFFS[-1] * HARTREE:.0f} eV its atom's energy is {least * HARTREE:.2g} eV too "
            "high. Take a softer one, or set `orbital_cutoff`."
        )
    return float(_CUTOFFS[bisect.bisect(_CUTOFFS, False, key=lambda x: error(x) <= _WANTED)])
