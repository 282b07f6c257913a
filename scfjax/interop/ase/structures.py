"""From ASE's atoms to a `System`."""

from collections.abc import Sequence
from typing import Any

from ase import Atoms

from ...core.checks import require_range
from ...planewave import BOHR, HARTREE, System
from ...planewave.system import Pseudopotentials

_ROUNDING = 0.02  # electrons


def system(
    atoms: Atoms,
    pseudopotentials: Pseudopotentials | None = None,
    *,
    cutoff: float | None = None,
    grid: Sequence[int] | None = None,
    magnetisation: float | None = None,
    charge: float | None = None,
    particle_mesh: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> System:
    """The `System` for `atoms`, with `cutoff` in eV. The cell is periodic, whatever `pbc` says."""
    require_range("cutoff", cutoff)
    require_stated_charge(atoms, charge)
    return System(
        atoms.cell.array / BOHR,
        atoms.positions / BOHR,
        atoms.get_chemical_symbols(),
        pseudopotentials,
        cutoff=None if cutoff is None else cutoff / HARTREE,
        grid=grid,
        magnetisation=magnetisation,
        initial_moments=initial_moments(atoms),
        charge=charge,
        particle_mesh=particle_mesh,
        devices=devices,
    )


def initial_moments(atoms: Atoms) -> list[float] | None:
    """None if all are zero."""
    moments = atoms.get_initial_magnetic_moments()
    if moments.ndim > 1 and moments.any():
        raise NotImplementedError("Noncollinear moments and spin-orbit are not supported.")
    return moments.tolist() if moments.any() else None


def require_stated_charge(atoms: Atoms, charge: float | None) -> None:
    """Some codes take the sum of the initial charges as the cell's, and others as a guess."""
    # Partial charges from a file are rounded, so their sum is near zero only.
    if charge is None and abs(total := atoms.get_initial_charges().sum()) > _ROUNDING:
        raise ValueError(
            f"The atoms' initial charges add up to {total:g}. Pass charge={total:g} if the cell is "
            "charged, or charge=0 if they are only a guess."
        )
