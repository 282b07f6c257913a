"""From ASE's atoms to a `System`."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms

from ...core.checks import require_range
from ...planewave import BOHR, HARTREE, System
from ...planewave.system import Pseudopotentials


def system(
    atoms: Atoms,
    pseudopotentials: Pseudopotentials | None = None,
    *,
    cutoff: float | None = None,
    grid: Sequence[int] | None = None,
    magnetisation: float | None = None,
    charge: float | None = None,
    devices: Sequence[Any] | None = None,
) -> System:
    """The `System` for `atoms`, with `cutoff` in eV. The cell is periodic, whatever `pbc` says."""
    require_range("cutoff", cutoff)
    warn_of_unused(atoms, magnetisation, charge)
    return System(
        atoms.cell.array / BOHR,
        atoms.positions / BOHR,
        atoms.get_chemical_symbols(),
        pseudopotentials,
        cutoff=None if cutoff is None else cutoff / HARTREE,
        grid=grid,
        magnetisation=magnetisation,
        charge=charge,
        devices=devices,
    )


def warn_of_unused(atoms: Atoms, magnetisation: float | None, charge: float | None) -> None:
    """Elsewhere these are only a first guess, so it would be wrong to hold their sum fixed."""
    if magnetisation is None:
        _warn_if_any("magnetic moments", atoms.get_initial_magnetic_moments(), "magnetisation")
    warn_of_unused_charges(atoms, charge)


def warn_of_unused_charges(atoms: Atoms, charge: float | None) -> None:
    if charge is None:
        _warn_if_any("charges", atoms.get_initial_charges(), "charge")


def _warn_if_any(what: str, values: np.ndarray, setting: str) -> None:
    if np.any(values):
        warnings.warn(
            f"The atoms' initial {what} are not used. To hold their sum fixed, pass "
            f"{setting}={np.sum(values):g}.",
            stacklevel=4,
        )


def is_near(old: System | None, new: System) -> bool:
    """Whether the old density is a good start: no atom has moved through the cell by a bohr."""
    if old is None or (old.shape, old.symbols) != (new.shape, new.symbols):
        return False
    moves = new.positions @ np.linalg.inv(new.cell) - old.positions @ np.linalg.inv(old.cell)
    return bool(np.linalg.norm((moves - np.round(moves)) @ new.cell, axis=1).max() < 1)
