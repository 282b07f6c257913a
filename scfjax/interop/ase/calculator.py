"""What the calculators share: their settings, and the density that they found."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, Parameters, all_changes

from ...core.algebra import tree
from ...core.checks import require_choice
from ...core.devices import to_host
from ...core.outcome import ConvergenceError, Solution
from ...core.outcome.solution import WITHOUT_THROWING
from ...planewave import BOHR
from .parameters import is_call, is_opaque, restore_setting, to_plain


def _copy_containers(value: Any) -> Any:
    """So that the caller's later changes to a list, a dictionary or an array stay the caller's."""
    if isinstance(value, Mapping):
        return {key: _copy_containers(entry) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_copy_containers, value))
    return value.copy() if isinstance(value, np.ndarray) else value


S = TypeVar("S", bound=Solution)


class DensityCalculator(Calculator):
    """A calculator that keeps its latest `solution`, and its `settings` as they were given."""

    parameters: Parameters  # pyright: ignore[reportIncompatibleVariableOverride]

    def __init__(self, *, atoms: Atoms | None = None, **settings: Any) -> None:
        self.solution: Solution | None = None
        self.settings: dict[str, Any] = dict(self.default_parameters)
        self._recorded = to_plain(self.settings)  # `parameters`, before anyone edited them
        self._gridded = np.zeros((3, 3))  # the cell that the grid was chosen for
        super().__init__(atoms=atoms, **settings)

    def _adopt(self, settings: dict[str, Any]) -> dict[str, Any]:
        """Check the settings, and give those that are objects in their own form."""
        raise NotImplementedError

    def set(self, **changes: Any) -> dict[str, Any]:
        """Change settings, and return those that are new. If any is, earlier results are dropped.

        `parameters` and `todict()` hold the settings as plain data, which is taken here too.
        An edit of `parameters` counts as a call of this.
        """
        if "parameters" in changes:
            changes = Parameters.read(changes.pop("parameters")) | changes
        changes = self._edits() | changes
        if unknown := sorted(changes.keys() - self.default_parameters.keys()):
            raise TypeError(
                f"{type(self).__name__} has no setting {unknown}. It has {list(self.settings)}."
            )
        settings = self.settings | _copy_containers(changes)
        if isinstance(files := settings["pseudopotentials"], Mapping):
            settings["pseudopotentials"] = {
                symbol: restore_setting("pseudopotentials", entry) if is_call(entry) else entry
                for symbol, entry in files.items()
            }
        settings = self._adopt(settings)
        new = {
            name: value
            for name, value in changes.items()
            if to_plain(settings[name]) != self._recorded[name] or is_opaque(value)
        }
        self.settings = settings
        self._record()
        if new:
            self.reset()
        return new

    def _record(self) -> None:
        self._recorded = to_plain(self.settings)
        self.parameters.update(copy.deepcopy(self._recorded))

    def _edits(self) -> dict[str, Any]:
        """What was written into `parameters` since. A deleted entry is back at its default."""
        return {
            name: value
            for name, value in (self.default_parameters | self.parameters).items()
            if name not in self._recorded or to_plain(value) != self._recorded[name]
        }

    def _adopt_edits(self) -> None:
        if self._edits():
            atoms = self.atoms
            self.set()
            self.atoms = atoms

    def reset(self) -> None:
        """Drop the results, and the density, the grid and the files that they came from."""
        super().reset()
        self.solution, self._gridded = None, np.zeros((3, 3))

    def get_property(
        self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True
    ) -> Any:
        self._adopt_edits()
        return super().get_property(name, atoms, allow_calculation)

    def calculation_required(self, atoms: Atoms, properties: Sequence[str]) -> bool:
        self._adopt_edits()
        return super().calculation_required(atoms, properties)

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        self._adopt_edits()
        super().calculate(atoms, properties, system_changes)
        if not self.atoms:
            raise ValueError("The structure has no atoms.")
        self._record()  # A variable that a user's function reads may have changed.

    def _fits_the_grid(self, atoms: Atoms) -> bool:
        """Whether no lattice vector has changed by a tenth since the grid was chosen."""
        changes = np.linalg.norm(atoms.cell.array - self._gridded, axis=1)
        return bool(np.all(changes < 0.1 * np.linalg.norm(self._gridded, axis=1)))

    def _keep(self, solve: Callable[[], S]) -> S:
        """Run the solve, and keep its solution even if it fails."""
        self.solution = None
        try:
            solution = solve()
        except ConvergenceError as error:
            self.solution = _on_host(error.solution)
            error.args = (str(error).replace(WITHOUT_THROWING, ""),)
            raise
        # As NumPy arrays, the float64 results can be used where x64 is off. The solver's state is
        # some twenty grids that nothing needs now.
        self.solution = kept = _on_host(tree.replace(solution, state=None))
        return kept

    def _converged_solution(self) -> Solution:
        if self.solution is None or not self.solution.converged:
            raise RuntimeError("There is no converged density. Ask for the energy first.")
        return self.solution

    def get_pseudo_density(self, spin: int | None = None, pad: bool = True) -> np.ndarray:
        """The latest valence density in electrons/Å³: the total, or that of one spin.

        ASE's `pad` asks for the planes that a real-space code leaves out. This grid has them all.
        """
        density = self._converged_solution().density / BOHR**3
        spins = density if density.ndim == 4 else np.stack([density / 2] * 2)
        return spins.sum(0) if spin is None else spins[spin]

    def write_density(self, path: str | os.PathLike[str], spin: int | None = None) -> None:
        """Write the latest density to a `.cube` file (per bohr³) or an `.xsf` file (per Å³)."""
        from ase.io import write

        ending, density = Path(path).suffix.lower(), self.get_pseudo_density(spin)
        require_choice("The file's ending", ending, (".cube", ".xsf"))
        assert self.atoms is not None
        atoms = self.atoms.copy()
        atoms.pbc = True
        if ending == ".cube":
            write(Path(path), atoms, "cube", data=density * BOHR**3)
        else:
            # An XSF grid repeats its first plane on the far side of the cell.
            closed = np.pad(density, (0, 1), "wrap")
            write(Path(path), atoms, "xsf", data=closed, span_vectors=atoms.cell.array)


def _on_host(solution: S) -> S:
    """Whole, also where other processes hold some of its k-points."""
    return jax.tree.map(lambda x: to_host(x) if isinstance(x, jax.Array) else x, solution)
