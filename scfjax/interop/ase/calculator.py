"""What the calculators share: their settings, and the density that they found."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, Parameters

from ...core.algebra import tree
from ...core.checks import require_choice
from ...core.outcome import ConvergenceError, Solution
from ...core.outcome.solution import WITHOUT_THROWING
from ...planewave import BOHR
from .parameters import is_call, is_opaque, plain, revived


class DensityCalculator(Calculator):
    """A calculator that keeps its latest `solution`, and its `settings` as they were given."""

    def __init__(self, *, atoms: Atoms | None = None, **settings: Any) -> None:
        self.solution: Solution | None = None
        self.settings: dict[str, Any] = dict(self.default_parameters)
        self._gridded = np.zeros((3, 3))  # the cell that the grid was chosen for
        super().__init__(atoms=atoms, **settings)

    def _adopt(self, settings: dict[str, Any]) -> dict[str, Any]:
        """Check the settings, and give those that are objects in their own form."""
        raise NotImplementedError

    def set(self, **changes: Any) -> dict[str, Any]:
        """Change settings, and return those that are new. If any is, earlier results are dropped.

        `parameters` and `todict()` hold the settings as plain data, which is taken here too.
        """
        if "parameters" in changes:
            changes = Parameters.read(changes.pop("parameters")) | changes
        if unknown := sorted(changes.keys() - self.default_parameters.keys()):
            raise TypeError(
                f"{type(self).__name__} has no setting {unknown}. It has {list(self.settings)}."
            )
        settings = self.settings | changes
        if isinstance(files := settings["pseudopotentials"], Mapping):
            settings["pseudopotentials"] = {
                symbol: revived("pseudopotentials", entry) if is_call(entry) else entry
                for symbol, entry in files.items()
            }
        settings = self._adopt(settings)
        new = {
            name: value
            for name, value in changes.items()
            if plain(settings[name]) != plain(self.settings[name]) or is_opaque(value)
        }
        self.settings = settings
        self.parameters = Parameters({name: plain(value) for name, value in settings.items()})
        if new:
            self.reset()
            self.solution, self._gridded = None, np.zeros((3, 3))
        return new

    def _fits_the_grid(self, atoms: Atoms) -> bool:
        """Whether no lattice vector has changed by a tenth since the grid was chosen."""
        changes = np.linalg.norm(atoms.cell.array - self._gridded, axis=1)
        return bool(np.all(changes < 0.1 * np.linalg.norm(self._gridded, axis=1)))

    def _keep(self, solve: Callable[[], Solution]) -> Solution:
        """Run the solve, and keep its solution even if it fails."""
        self.solution = None
        try:
            solution = solve()
        except ConvergenceError as error:
            self.solution = jax.device_get(error.solution)
            error.args = (str(error).replace(WITHOUT_THROWING, ""),)
            raise
        # As NumPy arrays, the float64 results can be used where x64 is off. The solver's state is
        # some twenty grids that nothing needs now.
        self.solution = kept = jax.device_get(tree.replace(solution, state=None))
        return kept

    def _converged(self) -> Solution:
        if self.solution is None or not self.solution.converged:
            raise RuntimeError("There is no converged density. Ask for the energy first.")
        return self.solution

    def get_pseudo_density(self, spin: int | None = None) -> np.ndarray:
        """The latest valence density in electrons/Å³: the total, or that of one spin."""
        density = self._converged().density / BOHR**3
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
