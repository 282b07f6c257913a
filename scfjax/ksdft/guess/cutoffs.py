"""The orbitals' cutoff, where the user gives none: that which the free atoms' energies need.

A solid's orbitals have the same short waves, which come from the core. To first order in the
density, a cutoff raises the energy by Σ f δε in the potential of the converged atom.
"""

import bisect
from collections.abc import Callable, Mapping

import numpy as np

from ...core.scalars import Scalar, is_traced
from ...planewave import HARTREE, AbstractPseudopotential, System
from ...planewave.pseudopotentials.norm_conserving import channels_of
from .form_factors import reference_atom
from .free_atom import CAPACITIES, NODES, SHELLS

_WANTED = 0.01 / HARTREE  # for an atom
_CONTRACTION = 2.0  # H₂ has nearly twice the free atom's density at a nucleus
# Bonds bend the orbitals too, which outweighs the core of a soft potential.
_CUTOFFS = np.arange(400, 18001, 10) / HARTREE


def default_cutoff(
    potentials: Mapping[str, AbstractPseudopotential], xc: Callable[..., Scalar]
) -> float:
    """What the hardest potential needs."""
    return max(_needed_cutoff(name, potential, xc) for name, potential in potentials.items())


def with_grid_for_orbitals(system: System, xc: Callable[..., Scalar]) -> tuple[System, float]:
    """In place of a system's default grid, which is for orbital-free DFT; and their cutoff."""
    if is_traced(system.pseudopotentials):
        raise ValueError("Traced pseudopotentials have no default cutoff. Give the system one.")
    cutoff = default_cutoff(system.pseudopotentials, xc)
    kept = "magnetisation", "initial_moments", "charge", "particle_mesh"
    structure = system.cell, system.positions, system.symbols, system.pseudopotentials
    options = {name: getattr(system, name) for name in kept}
    return System(*structure, cutoff=4 * cutoff, **options), cutoff


def _needed_cutoff(
    name: str, potential: AbstractPseudopotential, xc: Callable[..., Scalar]
) -> float:
    error = _atoms_error(potential, xc)
    if not (least := error(_CUTOFFS[-1])) <= _WANTED:
        raise ValueError(
            f"The pseudopotential of {name} is too hard for a default cutoff: even at "
            f"{_CUTOFFS[-1] * HARTREE:.0f} eV its atom's energy is {least * HARTREE:.2g} eV too "
            "high. Take a softer one, or set `orbital_cutoff`."
        )
    return float(_CUTOFFS[bisect.bisect(_CUTOFFS, False, key=lambda x: error(x) <= _WANTED)])


def _atoms_error(
    potential: AbstractPseudopotential, xc: Callable[..., Scalar]
) -> Callable[[float], float]:
    """As a function of the cutoff."""
    sphere, atom = reference_atom(potential, xc)
    # Where no projector keeps them out, a bond draws an open shell's electrons onto the nucleus.
    is_drawn_in = (atom.occupations < CAPACITIES - 0.1) & (not channels_of(potential))
    weights = atom.occupations * np.where(is_drawn_in, _CONTRACTION, 1)

    def error(cutoff: float) -> float:
        counts = np.sum(sphere.wavenumbers**2 / 2 <= cutoff, axis=1)
        levels = [
            np.linalg.eigvalsh(h[:n, :n])[:3]
            for h, n in zip(atom.hamiltonians, counts, strict=True)
        ]
        return float(weights @ (np.array(levels)[SHELLS, NODES] - atom.levels))

    return error
