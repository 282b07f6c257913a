"""The part of GPAW's smooth density that moves rigidly with the atoms."""

from typing import Any

import numpy as np
from gpaw.spline import Spline
from jaxtyping import Float

_RADII = 400


def overlapping_atoms(dft: Any, moments: Float[np.ndarray, " atoms"]) -> Any:
    """The free atoms' cores and valence shells, with these moments, like `dft.density.nt_sR`."""
    density = dft.density
    shapes = {setup: _charge_and_spin(setup) for setup in set(dft.setups)}
    clouds = density.grid.atom_centered_functions(
        [shapes[setup] for setup in dft.setups], dft.relpos_ac, cut=True
    )
    spins = density.ncomponents
    amounts, total = clouds.empty(spins), density.grid.zeros(spins)
    for atom, amount in amounts.items():
        amount[:] = np.array([[1, moments[atom]], [1, -moments[atom]]])[:spins] / spins
    clouds.add_to(total, amounts)
    total.data += density.nct_R.data
    return total


def _charge_and_spin(setup: Any) -> list[Any]:
    """The spherical valence density, and that of a unit moment in the open shells."""
    shells = setup.basis_functions_J
    sizes = [2 * shell.l + 1 for shell in shells]
    (filling,) = setup.calculate_initial_occupation_numbers(0.0, False, charge=0.0, nspins=1)
    unpaired = np.clip(np.minimum(filling, 2 - filling), 0, None)
    radii = np.linspace(0, max(shell.get_cutoff() for shell in shells), _RADII)
    squares = np.repeat([(shell.map(radii) * radii**shell.l) ** 2 for shell in shells], sizes, 0)
    # A spline is multiplied by Y₀₀, which brings the other half of 1/4π.
    return [
        Spline.from_data(0, radii[-1], electrons @ squares / np.sqrt(4 * np.pi))
        for electrons in (filling, unpaired / max(unpaired.sum(), 1))
    ]
