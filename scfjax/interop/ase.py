"""Orbital-free DFT as an ASE calculator. This module speaks eV and Å."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np

from .. import ofdft
from ..core.algebra import tree
from ..core.checks import MEMORY_LIMIT, needs_extra, require_choice, require_range
from ..core.outcome import ConvergenceError, Solution
from ..planewave import BOHR, HARTREE, System
from ..planewave.system import Pseudopotentials
from .ase_parameters import is_call, is_opaque, plain, revived

with needs_extra("ase"):
    from ase import Atoms
    from ase.calculators.calculator import Calculator, Parameters, all_changes
    from ase.io import write
    from ase.stress import full_3x3_to_voigt_6_stress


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
    _warn_of_unused(atoms, magnetisation, charge)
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


def _warn_of_unused(atoms: Atoms, magnetisation: float | None, charge: float | None) -> None:
    """Elsewhere these are only a first guess, so it would be wrong to hold their sum fixed."""
    for what, values, setting, given in (
        ("magnetic moments", atoms.get_initial_magnetic_moments(), "magnetisation", magnetisation),
        ("charges", atoms.get_initial_charges(), "charge", charge),
    ):
        if given is None and np.any(values):
            warnings.warn(
                f"The atoms' initial {what} are not used. To hold their sum fixed, pass "
                f"{setting}={np.sum(values):g}.",
                stacklevel=3,
            )


class OFDFT(Calculator):
    """An orbital-free calculator. It computes in float64, whatever JAX's settings are.

    After a small move it starts from the last density. It keeps its grid until a lattice vector
    has changed by a tenth, so that the energy is smooth and nothing is compiled again.

    Args:
        kinetic: The kinetic functional. Default: `ofdft.WGC99()`.
        xc: `"LDA"` or `"PBE"`.
        extra: More energy terms, as for `ofdft.Functional`.
        pseudopotentials: A file for each element. Default: the built-in Al and Si.
        cutoff: The grid's plane-wave cutoff in eV. Default: 600, or more for hard potentials.
        grid: Points along each lattice vector, in place of `cutoff`.
        magnetisation: Up minus down electrons, held fixed. With None, there is no spin.
        charge: Electrons taken out of the cell, which gets a uniform background in their place.
        temperature: The electrons' kT in eV. Both `energy` and `free_energy` are then the free
            energy, whose derivatives the forces and the stress are.
        solver: The minimiser. Default: `ofdft.Auto()`.
        tol: The potential norm to reach, in atomic units. Default: 1e-6.
        energy_tol: Or stop when three successive iterations change less than this, in eV.
        max_steps: The limit on evaluations in one solve.
        progress: Print each step.
        memory_limit: Refuse a grid estimated to need more bytes than this.

    Attributes:
        solution: The latest `Solution`, in atomic units. It is kept if the solve fails, and
            only then has a `state`.
    """

    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy", "forces", "stress"]  # pyright: ignore[reportIncompatibleVariableOverride]
    default_parameters: ClassVar[dict[str, Any]] = {  # pyright: ignore[reportIncompatibleVariableOverride]
        "kinetic": None,
        "xc": "LDA",
        "extra": None,
        "pseudopotentials": None,
        "cutoff": None,
        "grid": None,
        "magnetisation": None,
        "charge": None,
        "temperature": None,
        "solver": None,
        "tol": None,
        "energy_tol": None,
        "max_steps": 500,
        "progress": False,
        "memory_limit": MEMORY_LIMIT,
    }

    def __init__(self, *, atoms: Atoms | None = None, **settings: Any) -> None:
        self.solution: Solution | None = None
        self.settings: dict[str, Any] = dict(self.default_parameters)
        self._system: System | None = None
        self._gridded = np.zeros((3, 3))  # the cell that the grid was chosen for
        super().__init__(atoms=atoms, **settings)

    def set(self, **changes: Any) -> dict[str, Any]:
        """Change settings, and return those that are new. If any is, earlier results are dropped.

        `parameters` and `todict()` hold the settings as plain data, which is taken here too.
        """
        if "parameters" in changes:
            changes = Parameters.read(changes.pop("parameters")) | changes
        if unknown := sorted(changes.keys() - self.default_parameters.keys()):
            raise TypeError(f"OFDFT has no setting {unknown}. It has {list(self.settings)}.")
        settings = self.settings | changes
        settings |= {name: revived(name, settings[name]) for name in ("kinetic", "solver")}
        if isinstance(files := settings["pseudopotentials"], Mapping):
            settings["pseudopotentials"] = {
                symbol: revived("pseudopotentials", entry) if is_call(entry) else entry
                for symbol, entry in files.items()
            }
        require_range("temperature", in_ev := settings["temperature"], closed=True)
        temperature = None if in_ev is None else in_ev / HARTREE
        terms = settings["kinetic"], settings["xc"], settings["extra"]
        self._functional = ofdft.Functional(*terms, temperature)
        new = {
            name: value
            for name, value in changes.items()
            if plain(settings[name]) != plain(self.settings[name]) or is_opaque(value)
        }
        self.settings = settings
        self.parameters = Parameters({name: plain(value) for name, value in settings.items()})
        if new:
            self.reset()
            self._system = self.solution = None
        return new

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        with jax.enable_x64(True):
            if system_changes or "energy" not in self.results:
                self.results = {}
                self.results["energy"] = self.results["free_energy"] = self._solve() * HARTREE
            assert self._system is not None and self.solution is not None
            ground_state = self._system, self._functional, self.solution.value
            if "forces" in properties:
                self.results["forces"] = np.asarray(ofdft.forces(*ground_state)) * HARTREE / BOHR
            if "stress" in properties:
                stress = np.asarray(ofdft.stress(*ground_state)) * HARTREE / BOHR**3
                self.results["stress"] = full_3x3_to_voigt_6_stress(stress)

    def _solve(self) -> float:
        settings, old = self.settings, self._system
        new = self._next_system()
        # Zeros ask for the default start, with the same compiled solve as a density does.
        spins = () if new.magnetisation is None else (2,)
        start: Any = np.broadcast_to(0.0, spins + new.shape)
        if self.solution is not None and self.solution.converged and _is_near(old, new):
            start = self.solution.value
        self._system, self.solution = new, None
        energy_tol = settings["energy_tol"]
        names = ("solver", "tol", "max_steps", "progress", "memory_limit")
        options = {name: settings[name] for name in names}
        options["energy_tol"] = None if energy_tol is None else energy_tol / HARTREE
        try:
            solution = ofdft.minimise(new, self._functional, y0=start, **options)
        except ConvergenceError as error:
            self.solution = jax.device_get(error.solution)
            raise
        # As NumPy arrays, the float64 results can be used where x64 is off. The solver's state is
        # some twenty grids that nothing needs now.
        self.solution = jax.device_get(tree.replace(solution, state=None))
        return float(solution.energy)

    def _next_system(self) -> System:
        atoms, old, settings = self.atoms, self._system, self.settings
        assert atoms is not None
        changes = np.linalg.norm(atoms.cell.array - self._gridded, axis=1)
        similar = np.all(changes < 0.1 * np.linalg.norm(self._gridded, axis=1))
        if old is not None and similar and old.symbols == tuple(atoms.get_chemical_symbols()):
            _warn_of_unused(atoms, settings["magnetisation"], settings["charge"])
            return old.with_geometry(atoms.cell.array / BOHR, atoms.positions / BOHR)
        options = {name: settings[name] for name in ("cutoff", "grid", "magnetisation", "charge")}
        new = system(atoms, settings["pseudopotentials"], **options)
        self._gridded = atoms.cell.array.copy()
        return new

    def get_pseudo_density(self, spin: int | None = None) -> np.ndarray:
        """The latest valence density in electrons/Å³: the total, or that of one spin."""
        if self.solution is None or not self.solution.converged:
            raise RuntimeError("There is no converged density. Ask for the energy first.")
        density = self.solution.density / BOHR**3
        spins = density if density.ndim == 4 else np.stack([density / 2] * 2)
        return spins.sum(0) if spin is None else spins[spin]

    def write_density(self, path: str | os.PathLike[str], spin: int | None = None) -> None:
        """Write the latest density to a `.cube` file (per bohr³) or an `.xsf` file (per Å³)."""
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

    def get_energy_terms(self, atoms: Atoms | None = None) -> dict[str, float]:
        """The energy term by term, in eV. Without `atoms`, of the latest calculation."""
        if atoms is None and self.atoms is None:
            raise RuntimeError("Nothing has been calculated. Pass the atoms.")
        self.get_potential_energy(atoms)
        assert self.solution is not None
        return {name: float(term) * HARTREE for name, term in self.solution.terms.items()}


def _is_near(old: System | None, new: System) -> bool:
    """Whether the old density is a good start: no atom has moved through the cell by a bohr."""
    if old is None or (old.shape, old.symbols) != (new.shape, new.symbols):
        return False
    moves = new.positions @ np.linalg.inv(new.cell) - old.positions @ np.linalg.inv(old.cell)
    return bool(np.linalg.norm((moves - np.round(moves)) @ new.cell, axis=1).max() < 1)
