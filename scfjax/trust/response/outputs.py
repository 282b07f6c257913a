"""The matrices, orbitals and levels that a solution reports, in the problem's own basis."""

import jax.numpy as jnp
from jaxtyping import Array

from ...core.algebra import matmul
from ..energies import Matrices
from ..orbitals import Frame, Orbitals, expand, keep_canonical
from ..orbitals.degeneracy import Levels, shift_levels

Outputs = dict[str, Array]
_APART = 1e-3  # Hartree, well above the splitting of a level


def describe(frame: Frame, orbitals: Orbitals, density: Matrices, fock: Matrices) -> Outputs:
    return _in_own_basis(frame, orbitals, density, fock) | {
        "orbital_energies": frame.levels(orbitals, fock),
        "gap": frame.gap(orbitals, fock),
    }


def _in_own_basis(frame: Frame, orbitals: Orbitals, density: Matrices, fock: Matrices) -> Outputs:
    return {
        "density": frame.ao_density(density),
        "fock": expand(frame.dual, fock),
        "orbitals": matmul(frame.basis, orbitals),
    }


def describe_smoothly(
    frame: Frame,
    orbitals: Orbitals,
    density: Matrices,
    fock: Matrices,
    shifts: Levels,
    levels: Levels,
) -> Outputs:
    """For orbitals that are canonical here, but whose derivative does not keep them so.

    `shifts` split the degenerate levels, and `levels` include them.
    """
    # First each level as a whole, so that the shifts move with it, and do not couple it to others.
    orbitals = keep_canonical(frame, orbitals, fock, levels - shifts, order=2, least_gap=_APART)
    split = shift_levels(fock, orbitals, shifts)
    canonical = keep_canonical(frame, orbitals, fock, levels)
    return _in_own_basis(frame, canonical, density, fock) | {
        "orbital_energies": frame.levels(canonical, split),
        "gap": frame.gap(orbitals, split),
    }


def drop_spin_axes(frame: Frame, outputs: Outputs) -> Outputs:
    """With the occupations, and with no spin axis where it has only one entry."""
    outputs = outputs | {"occupations": jnp.asarray(frame.occupations, frame.basis.dtype)}
    return {name: x[0] if x.shape[:1] == (1,) else x for name, x in outputs.items()}
