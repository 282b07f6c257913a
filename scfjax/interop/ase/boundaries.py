"""Directions with `pbc=False`. Plane waves repeat in all three, so the images must not matter."""

import math

import numpy as np
from ase import Atoms
from jaxtyping import Float

from ...planewave import BOHR, HARTREE, System
from ...planewave.ions.geometry import plane_spacings
from ...planewave.pseudopotentials.elements import covalent_radius

CLEARANCE = 3.5  # Å between the covalent spheres of two images, at which their densities part
_NEGLIGIBLE = 0.01  # eV for each atom


def require_isolated(atoms: Atoms, charge: float | None, clearance: float = CLEARANCE) -> None:
    """Refuse atoms that would feel their images along a direction that is not periodic."""
    if atoms.pbc.all():
        return
    if charge:
        raise ValueError(
            f"The cell has a charge of {charge:g} and pbc={atoms.pbc.tolist()}. In plane waves it "
            "would repeat in a uniform background, and no vacuum is wide enough to hide that. Set "
            "`atoms.pbc = True` for the energy of that periodic array."
        )
    spacings = plane_spacings(atoms.cell.array)
    heights = atoms.get_scaled_positions(wrap=False) * spacings
    radii = BOHR * np.array([[covalent_radius(symbol)] for symbol in atoms.symbols])
    lacking = (heights + radii).max(0) - (heights - radii).min(0) + clearance - spacings
    if axes := np.flatnonzero(~atoms.pbc & (lacking > 0)).tolist():
        vacuum = math.ceil(10 * (clearance / 2 + radii.max()) + 1e-6) / 10
        raise ValueError(
            f"`pbc` is False along the axes {axes}, but in plane waves the cell repeats, and it is "
            f"{lacking[axes].max():.2g} Å too short to keep the atoms from their images. Call "
            f"`atoms.center(vacuum={vacuum}, axis={axes})`, or set `atoms.pbc = True` if they are "
            "meant to repeat."
        )


def require_weak_dipole(
    atoms: Atoms, system: System, density: Float[np.ndarray, "*spins x y z"]
) -> None:
    """Refuse a dipole p whose images' field matters.

    That lowers the energy by 2πp²/Ω for a slab, a half of it for a wire in a square cell, and a
    third for a molecule in a cube.
    """
    if not (axes := np.flatnonzero(~atoms.pbc)).size:
        return
    cell, volume = atoms.cell.array / BOHR, atoms.get_volume() / BOHR**3
    electrons = density.reshape(-1, *system.shape).sum(0) * volume / math.prod(system.shape)
    valences = np.array([float(system.pseudopotentials[name].valence) for name in system.symbols])
    dipole = np.zeros(3)
    for axis in axes:
        ions = atoms.get_scaled_positions(wrap=False)[:, axis]
        middle, size = (ions.min() + ions.max()) / 2, system.shape[axis]
        # The cell is cut in the middle of the vacuum. A plane that the cut halves has no moment.
        offsets = (np.arange(size) / size - middle + 0.5) % 1 - 0.5
        offsets *= np.minimum((0.5 - abs(offsets)) * 2 * size, 1)
        planes = np.moveaxis(electrons, axis, 0).sum((1, 2))
        dipole += (valences @ (ions - middle) - planes @ offsets) * cell[axis]
    periodic = cell[atoms.pbc]
    across = dipole - np.linalg.pinv(periodic) @ periodic @ dipole
    error = 2 * math.pi * (across @ across) / (axes.size * volume) * HARTREE / len(atoms)
    if error > _NEGLIGIBLE:
        raise ValueError(
            f"`pbc` is False along the axes {axes.tolist()}, but in plane waves the cell repeats, "
            f"and the images of its dipole move the energy by about {1e3 * error:.0f} meV an atom. "
            f"Add vacuum until the cell has {math.ceil(10 * error / _NEGLIGIBLE) / 10} times the "
            "volume, or set `atoms.pbc = True` if it is meant to repeat."
        )
