"""Orbital-free DFT as an ASE calculator."""

from collections.abc import Hashable, Sequence
from typing import Any, ClassVar

import jax
import numpy as np
from ase import Atoms
from ase.calculators.calculator import all_changes
from ase.stress import full_3x3_to_voigt_6_stress

from ... import ofdft
from ...core.checks import require_range
from ...core.loop import use_disk_cache
from ...ofdft.functional import require_stated_spin, user_code_key
from ...ofdft.minimisers.lbfgs import AbstractLBFGS
from ...ofdft.minimisers.warm_start import as_warm_start
from ...ofdft.terms import density_shape
from ...planewave import BOHR, HARTREE, System
from ...planewave.extrapolation import Path, is_near, volume
from ...planewave.pseudopotentials.provenance import AUTO
from .boundaries import CLEARANCE, require_isolated, require_weak_dipole
from .calculator import DensityCalculator
from .parameters import restore_setting
from .structures import initial_moments, require_stated_charge, system

_KERNEL_CLEARANCE = 5.0  # Å; a kernel for the bulk's density reaches through a vacuum
_TOL_ON_A_PATH = 5e-7  # A solve of two or three steps ends nearer its tolerance than a long one.


class OFDFT(DensityCalculator):
    """An orbital-free calculator. It computes in float64, whatever JAX's settings are.

    After a small move it extrapolates the density from past geometries, and keeps the minimiser's
    history. It keeps its grid until a lattice vector has changed by a tenth, so that the energy is
    smooth and nothing is compiled again.

    Args:
        kinetic: The kinetic functional. Default: `ofdft.WGC99()`.
        xc: `"LDA"` or `"PBE"`. Default: that of the pseudopotentials, or else the LDA.
        extra: More energy terms, as for `ofdft.Functional`.
        pseudopotentials: A file for each element. Default: the built-in Al and Si.
        cutoff: The grid's plane-wave cutoff in eV. Default: 600, or more for hard potentials.
        grid: Points along each lattice vector, in place of `cutoff`.
        magnetisation: Up minus down electrons, held fixed. With None, there is no spin.
        charge: Electrons taken out of the cell, which gets a uniform background in their place.
        temperature: The electrons' kT in eV. Both `energy` and `free_energy` are then the free
            energy, whose derivatives the forces and the stress are.
        solver: A minimiser of `ofdft`'s, or of optimistix's. Default: `ofdft.Auto()`.
        tol: The potential norm to reach, in atomic units. Default: 1e-6, or half along a path.
        energy_tol: Or stop when three successive iterations change less than this, in eV.
        max_steps: The limit on evaluations in one solve.
        progress: Print each step.
        memory_limit: Refuse a grid estimated to need more bytes than this. Default: the device's.

    Attributes:
        solution: The latest `Solution`, in atomic units. It is kept if the solve fails, and
            only then has a `state`.
    """

    solution: ofdft.Solution | None  # pyright: ignore[reportIncompatibleVariableOverride]
    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy", "forces", "stress"]  # pyright: ignore[reportIncompatibleVariableOverride]
    default_parameters: ClassVar[dict[str, Any]] = {  # pyright: ignore[reportIncompatibleVariableOverride]
        "kinetic": None,
        "xc": AUTO,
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
        "memory_limit": None,
    }

    _system: System | None = None
    _path = Path()  # with φ√Ω, whose norm no strain changes
    _memory: Any = None  # the minimiser's, at the end of the last solve
    _user_code: Hashable = None  # what the user's own terms computed in the last solve

    def reset(self) -> None:
        super().reset()
        self._path, self._memory = Path(), None

    def _adopt(self, settings: dict[str, Any]) -> dict[str, Any]:
        settings |= {name: restore_setting(name, settings[name]) for name in ("kinetic", "solver")}
        require_range("temperature", in_ev := settings["temperature"], closed=True)
        temperature = None if in_ev is None else in_ev / HARTREE
        terms = settings["kinetic"], settings["xc"], settings["extra"]
        self._functional = ofdft.Functional(*terms, temperature)
        return settings

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        with jax.enable_x64(True), use_disk_cache():
            if system_changes or "energy" not in self.results or self._functional_has_changed():
                self.results = {}
                self.results["energy"] = self.results["free_energy"] = self._solve() * HARTREE
            assert self._system is not None and self.solution is not None
            ground_state = self._system, self._functional, self.solution.value
            if "forces" in properties:
                self.results["forces"] = np.asarray(ofdft.forces(*ground_state)) * HARTREE / BOHR
            if "stress" in properties:
                stress = np.asarray(ofdft.stress(*ground_state)) * HARTREE / BOHR**3
                self.results["stress"] = full_3x3_to_voigt_6_stress(stress)

    def _functional_has_changed(self) -> bool:
        assert self._system is not None
        return user_code_key(self._system, self._functional) != self._user_code

    def _solve(self) -> float:
        atoms, settings, old = self.atoms, self.settings, self._system
        assert atoms is not None
        require_stated_spin(initial_moments(atoms), settings["magnetisation"])
        require_stated_charge(atoms, settings["charge"])
        new = self._next_system(atoms)
        has_kernel = hasattr(self._functional.kinetic, "reference_density")
        # Before anything can fail, so that the system is the one that the grid was chosen for.
        self._system, last, self.solution = new, self.solution, None
        require_isolated(atoms, settings["charge"], _KERNEL_CLEARANCE if has_kernel else CLEARANCE)
        if old is not None and last is not None and last.converged and is_near(old, new):
            self._path = self._path.extended(old, last, last.value * volume(old) ** 0.5)
            start = self._path.field_at(new)
        else:
            # Zeros ask for the default start, with the same compiled solve as a density does.
            self._path, self._memory = Path(), None
            start = np.zeros(density_shape(new))
        if (code := user_code_key(new, self._functional)) != self._user_code:
            self._path, self._user_code = Path(), code
        solution = self._keep(lambda: self._minimise(new, start))
        require_weak_dipole(atoms, new, np.asarray(solution.density))
        return float(solution.energy)

    def _minimise(self, new: System, start: Any) -> ofdft.Solution:
        settings = self.settings
        solver = ofdft.Auto() if settings["solver"] is None else settings["solver"]
        options = {
            name: settings[name] for name in ("tol", "max_steps", "progress", "memory_limit")
        }
        if settings["energy_tol"] is not None:
            options["energy_tol"] = settings["energy_tol"] / HARTREE
        elif settings["tol"] is None and len(self._path.systems) > 1:
            options["tol"] = _TOL_ON_A_PATH
        if has_pairs := isinstance(solver, AbstractLBFGS):
            options["warm_start"], start = as_warm_start(start, solver, self._memory), None
        solution = ofdft.minimise(new, self._functional, solver, start, **options)
        self._memory = solution.state.memory if has_pairs else None
        return solution

    def _next_system(self, atoms: Atoms) -> System:
        old, settings = self._system, self.settings
        similar = self._fits_the_grid(atoms)
        if old is not None and similar and old.symbols == tuple(atoms.get_chemical_symbols()):
            return old.with_geometry(atoms.cell.array / BOHR, atoms.positions / BOHR)
        options = {name: settings[name] for name in ("cutoff", "grid", "magnetisation", "charge")}
        new = system(atoms, settings["pseudopotentials"], **options)
        self._gridded = atoms.cell.array.copy()
        return new

    def get_spin_polarized(self) -> bool:
        """Whether a `magnetisation` is set."""
        # ASE's stand-in would make the calculator refer to itself, and so outlive its last use.
        self._adopt_edits()
        return self.settings["magnetisation"] is not None

    def get_energy_terms(self, atoms: Atoms | None = None) -> dict[str, float]:
        """The energy term by term, in eV. Without `atoms`, of the latest calculation."""
        if atoms is None and self.atoms is None:
            raise RuntimeError("Nothing has been calculated. Pass the atoms.")
        self.get_potential_energy(atoms)
        assert self.solution is not None
        return {name: float(term) * HARTREE for name, term in self.solution.terms.items()}
