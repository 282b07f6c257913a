"""The plane-wave Kohn-Sham map as an ASE calculator."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NoReturn

import jax
import numpy as np
from ase import Atoms
from ase.calculators.calculator import all_changes
from ase.stress import full_3x3_to_voigt_6_stress

from ... import ksdft, mixers
from ...core.algebra import tree
from ...core.checks import MemoryLimitError, require_function, require_range
from ...core.devices import line_of, to_host
from ...core.loop import use_disk_cache
from ...ksdft import Solution
from ...ksdft.bands.band_count import with_bands_of
from ...ksdft.basis.kpoints import KMesh, as_mesh
from ...ksdft.basis.plane_waves import least_shape
from ...ksdft.guess.cutoffs import default_cutoff
from ...ksdft.guess.extrapolation import Past
from ...ksdft.guess.open_shells import split_open_shells
from ...ksdft.postprocess.energies import accurate_levels, energy_at_zero_smearing
from ...ksdft.postprocess.forces import slopes
from ...ksdft.postprocess.moments import atomic_moments
from ...mixers.fixed_point import as_mixer
from ...mixers.space import as_operator
from ...planewave import BOHR, HARTREE, System, lda
from ...planewave.extrapolation import is_near
from ...planewave.ions.geometry import check_cell
from ...planewave.pseudopotentials.provenance import AUTO, common_functional
from ...planewave.system import load_potentials
from ...planewave.xc import xc_functional
from .boundaries import require_isolated, require_weak_dipole
from .calculator import DensityCalculator
from .parameters import restore_devices, restore_setting
from .sampling import Potentials, Sampling
from .structures import initial_moments, require_stated_charge

_ENERGY_TOL = 5e-11  # Hartree, which is 1e-10 Rydberg
_LOWER = 1e-6  # Hartree, by which a state with less symmetry must win
_NUDGE = 0.01  # bohr, a move that shows which symmetry the velocities keep
_MIXERS = {name: getattr(mixers, name) for name in mixers.__all__} | {
    name: getattr(ksdft, name)
    for name in ("Kerker", "Dielectric", "LDOS", "Polarisable", "Response", "LongWaves")
}
_REFUSED = {
    "PAW": ("paw", "setups"),
    "Spin-orbit coupling": ("soc", "spinorbit", "spin_orbit", "lspinorb", "noncollinear"),
    "A hybrid functional": ("hybrid", "exx"),
}


class KohnSham(DensityCalculator):
    """A Kohn-Sham calculator in plane waves. It computes in float64, whatever JAX's settings are.

    There is spin if any atom has an initial magnetic moment. After a small move it extrapolates the
    density and the orbitals from past geometries. It keeps its k-mesh until a lattice vector has
    changed by a tenth, and its grid likewise while that holds the density. Forces and stress are
    the slopes of `free_energy`, and `energy` is extrapolated to zero smearing.

    Args:
        pseudopotentials: For each element, a file or a name such as `"gth-pbe-q10"`; or one name or
            CP2K file for all. Default: PySCF's GTH table for `xc`.
        xc: `"PBE"`, `"LDA"`, or a function of a `Density`. By default that which the
            pseudopotentials were made for, or PBE if they do not tell.
        orbital_cutoff: In eV. By default it leaves each free atom's energy within 10 meV.
        kpts: Three sizes, for a mesh through Γ; or ASE's dictionary, density or points of a mesh.
            Default: 5 points per 1/Å through Γ, and across a vacuum as few as its width allows.
        smearing: The Fermi-Dirac width in eV.
        grid: Points along each lattice vector. Default: enough for four times `orbital_cutoff`.
        mixer: Default: `mixers.Auto()`. Or a function that takes each `ksdft.Problem`, and returns
            a mixer, or a preconditioner for `Auto`.
        precondition: Give the mixer the preconditioner and the weight of `ksdft.equipped`, where
            it has none.
        start: A function from a `ksdft.Problem` to its first density. Default: `ksdft.Bonding()`.
        magnetisation: Up minus down electrons, held fixed. By default it is free.
        charge: Electrons taken out of the cell, which gets a uniform background in their place.
        num_bands: By default as many as are needed.
        symmetry: Whether to impose that of the atoms and their initial moments. By default it is,
            but a partly filled level or narrow band may break it, where that lowers the energy.
            What the atoms' velocities are about to break is not imposed by default.
        tol: The 2-norm of F(ρ) - ρ over the grid points to reach, in atomic units.
        energy_tol: Or the estimated error of the energy, in eV. With neither, it is 1.4e-9.
        max_steps: The limit on iterations in one solve.
        progress: Print each step.
        memory_limit: Refuse a cell estimated to need more bytes on a device. Default: its own.
        devices: Share the spins and the k-points out over these, such as `jax.devices()`.

    Attributes:
        problem: The latest `ksdft.Problem`.
        solution: Its `Solution`, in atomic units. It is kept if the solve fails, and only then has
            a `state`.
    """

    solution: Solution | None  # pyright: ignore[reportIncompatibleVariableOverride]
    implemented_properties: ClassVar[list[str]] = [  # pyright: ignore[reportIncompatibleVariableOverride]
        *("energy", "free_energy", "forces", "stress", "magmom", "magmoms")
    ]
    default_parameters: ClassVar[dict[str, Any]] = {  # pyright: ignore[reportIncompatibleVariableOverride]
        "pseudopotentials": None,
        "xc": AUTO,
        "orbital_cutoff": None,
        "kpts": None,
        "smearing": 0.1,
        "grid": None,
        "mixer": None,
        "precondition": True,
        "start": None,
        "magnetisation": None,
        "charge": None,
        "num_bands": None,
        "symmetry": None,
        "tol": None,
        "energy_tol": None,
        "max_steps": 100,
        "progress": False,
        "memory_limit": None,
        "devices": None,
    }

    problem: ksdft.Problem | None = None
    _past = Past()
    _cutoff = 0.0  # of the orbitals, in Hartree
    _sampling: Sampling | None = None
    _wants_stress = False  # once it has been asked for, it comes with the forces
    _levels: np.ndarray | None = None  # of every band in full, once they are asked for

    def reset(self) -> None:
        super().reset()
        self._sampling, self._past = None, Past()

    def set(self, **changes: Any) -> dict[str, Any]:
        for what, names in _REFUSED.items():
            if asked := changes.keys() & set(names):
                raise NotImplementedError(f"{what} (`{min(asked)}`) is not supported.")
        return super().set(**changes)

    def _adopt(self, settings: dict[str, Any]) -> dict[str, Any]:
        for name in ("orbital_cutoff", "smearing", "tol", "energy_tol"):
            require_range(name, settings[name])
        if settings["xc"] != AUTO:
            xc_functional(settings["xc"])
        if settings["kpts"] is not None:
            as_mesh(settings["kpts"], np.eye(3), name="kpts")
        mixer = restore_setting("mixer", settings["mixer"], _MIXERS, "mixers.Auto()")
        if not _is_factory(mixer):
            as_mixer(mixer)
        if callable(settings["precondition"]):
            raise TypeError("`precondition` is True or False. Pass your function as `mixer`.")
        if settings["start"] is not None:
            require_function("start", settings["start"], ("problem",), "ksdft.Bonding()")
        line_of(devices := restore_devices(settings["devices"]))
        return settings | {"mixer": mixer, "devices": devices}

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        with jax.enable_x64(True), use_disk_cache():
            if system_changes or "energy" not in self.results:
                self.results = {}
                self._solve()
            assert self.problem is not None and self.solution is not None
            if {"forces", "stress"} & set(properties):
                self._wants_stress |= "stress" in properties
                found = (
                    self.problem,
                    self.solution.value,
                    self.solution.aux,
                    self.solution.converged,
                )
                forces, stress = jax.device_get(slopes(*found, with_stress=self._wants_stress))
                self.results["forces"] = forces * HARTREE / BOHR
                if self._wants_stress:
                    self.results["stress"] = full_3x3_to_voigt_6_stress(stress * HARTREE / BOHR**3)
            if "magmoms" in properties:
                self.results["magmoms"] = atomic_moments(self.problem.system, self.solution.value)

    def _solve(self) -> None:
        old, last = self.problem, self.solution
        new, density, orbitals, self._levels = self._next_problem(), None, None, None
        if old is not None and last is not None and last.converged and _can_extrapolate(old, new):
            self._past = self._past.extended(old, last)
            new, density, orbitals = self._past.extrapolate(new)
        else:
            self._past = Past()
            density = None if self.settings["start"] is None else self.settings["start"](new)
        problem, solution = self._solve_from(new, density, orbitals)
        if self.settings["symmetry"] is None:
            problem, solution = self._lowest_with_split_shells(problem, solution)
        self.problem, self.solution = problem, solution
        assert self.atoms is not None
        require_weak_dipole(self.atoms, problem.system, np.asarray(solution.density))
        self.results["free_energy"] = float(solution.energy) * HARTREE
        self.results["energy"] = energy_at_zero_smearing(problem, solution.aux) * HARTREE
        electrons = solution.aux.occupations.sum(2) @ problem.basis.weights
        self.results["magmom"] = float(electrons[0] - electrons[-1])

    def _lowest_with_split_shells(
        self, problem: ksdft.Problem, solution: Solution
    ) -> tuple[ksdft.Problem, Solution]:
        """Solve again in each subgroup that splits a partly filled level, and keep the lowest."""
        kpoints, orbitals = problem.basis.kpoints, solution.aux.orbitals
        for lower, density in split_open_shells(problem, solution, self._mesh(), self._cutoff):
            start = orbitals if np.array_equal(lower.basis.kpoints, kpoints) else None
            lower, broken = self._solve_from(lower, density, start)
            if broken.energy < solution.energy - _LOWER:
                problem, solution = lower, broken
        return problem, solution

    def _solve_from(
        self, problem: ksdft.Problem, density: Any, orbitals: Any
    ) -> tuple[ksdft.Problem, Solution]:
        """The problem comes back with any bands that were added."""
        settings = self.settings
        mixer = _mixer_from(settings["mixer"], problem)
        if settings["precondition"]:
            mixer = ksdft.equipped(mixer, problem)
        elif isinstance(mixer, mixers.Auto) and mixer.preconditioner is None:
            mixer = tree.replace(mixer, preconditioner=as_operator("preconditioner", 1.0))
        options = {name: settings[name] for name in ("tol", "max_steps", "progress")}
        if settings["energy_tol"] is not None:
            options["energy_tol"] = settings["energy_tol"] / HARTREE
        elif settings["tol"] is None:
            options["energy_tol"] = _ENERGY_TOL
        self.problem = problem
        solution = self._keep(
            lambda: ksdft.solve(problem, mixer, density, orbitals=orbitals, **options)
        )
        return with_bands_of(problem, solution.aux.orbitals), solution

    def _next_problem(self) -> ksdft.Problem:
        atoms, settings = self.atoms, self.settings
        assert atoms is not None
        moments = initial_moments(atoms)
        require_stated_charge(atoms, settings["charge"])
        check_cell(atoms.cell.array / BOHR)
        require_isolated(atoms, settings["charge"])
        try:
            system, cutoff = self._next_system(atoms)
            if self._sampling is None or not self._sampling.still_suits(atoms):
                self._sampling = self._sampling_of(atoms, system.pseudopotentials)
            build = functools.partial(
                ksdft.Problem,
                cutoff=cutoff,
                kpoints=self._sampling.mesh,
                temperature=settings["smearing"] / HARTREE,
                xc=self._xc(system.pseudopotentials),
                initial_magnetisation=moments,
                symmetry=settings["symmetry"] is None or settings["symmetry"],
                **{name: settings[name] for name in ("num_bands", "memory_limit", "devices")},
            )
            problem = build(system)
            if settings["symmetry"] is None and problem.symmetry and atoms.get_momenta().any():
                # Dynamics from a perfect crystal would compile a solve for its first step alone.
                velocities = atoms.get_velocities()
                soon = system.positions + _NUDGE * velocities / abs(velocities).max()
                return build(system.moved(soon)).with_system(system)
            return problem
        except MemoryLimitError as error:
            if settings["orbital_cutoff"] is None:
                error.args = (f"{error} A lower cutoff needs softer `pseudopotentials`.",)
            raise

    def _next_system(self, atoms: Atoms) -> tuple[System, float]:
        """And the orbitals' cutoff."""
        settings, symbols = self.settings, tuple(atoms.get_chemical_symbols())
        geometry = atoms.cell.array / BOHR, atoms.positions / BOHR
        if self.problem is not None and self._fits_the_grid(atoms):
            old = self.problem.system
            if old.symbols == symbols and np.all(
                least_shape(self._cutoff, geometry[0]) <= old.shape
            ):
                return old.with_geometry(*geometry), self._cutoff
        potentials, given = self._potentials(atoms), settings["orbital_cutoff"]
        xc = xc_functional(self._xc(potentials))
        cutoff = default_cutoff(potentials, xc) if given is None else given / HARTREE
        options = {name: settings[name] for name in ("grid", "magnetisation", "charge")}
        options["cutoff"] = 4 * cutoff if settings["grid"] is None else None
        system = System(*geometry, symbols, potentials, **options)
        self._gridded, self._cutoff = atoms.cell.array.copy(), cutoff
        return system, cutoff

    def _potentials(self, atoms: Atoms) -> Potentials:
        files, xc = self.settings["pseudopotentials"], self.settings["xc"]
        files = files or ("gth-lda" if xc != AUTO and xc_functional(xc) is lda else "gth-pbe")
        species = sorted(set(atoms.get_chemical_symbols()))
        return load_potentials(
            files if isinstance(files, Mapping) else dict.fromkeys(species, files), species
        )

    def _xc(self, potentials: Potentials) -> Any:
        xc = self.settings["xc"]
        return common_functional(potentials, "PBE") if xc == AUTO else xc

    def _sampling_of(self, atoms: Atoms, potentials: Potentials) -> Sampling:
        xc = xc_functional(self._xc(potentials))
        return Sampling.of(atoms, self.settings["kpts"], potentials, xc)

    def _bands(self) -> ksdft.Bands:
        return self._converged_solution().aux

    def get_eigenvalues(self, kpt: int = 0, spin: int = 0) -> np.ndarray:
        """In eV, at one irreducible k-point.

        A solve leaves the empty bands rough, so the first call finds all of them in full.
        """
        problem, solution = self._solved_problem(), self._converged_solution()
        if self._levels is None:
            with jax.enable_x64(True), use_disk_cache():
                self._levels = to_host(accurate_levels(problem, solution.value))
        return self._levels[spin, kpt] * HARTREE

    def get_occupation_numbers(self, kpt: int = 0, spin: int = 0) -> np.ndarray:
        """Electrons in each band, times the k-point's weight."""
        weight = self.get_k_point_weights()[kpt] * 2 / self.get_number_of_spins()
        return np.asarray(self._bands().occupations[spin, kpt]) * weight

    def get_fermi_level(self) -> float:
        """In eV. At a fixed `magnetisation` each spin has its own, and this is their mean."""
        return float(np.mean(self._bands().fermi_level)) * HARTREE

    def get_ibz_k_points(self) -> np.ndarray:
        return np.array(self._solved_problem().basis.kpoints)

    def get_bz_k_points(self) -> np.ndarray:
        """The mesh, from Γ or the first point past it up along each axis."""
        return self._mesh().points()

    def get_bz_to_ibz_map(self) -> np.ndarray:
        symmetry = self._solved_problem().symmetry
        first = self._mesh().first_of_stars(symmetry and symmetry.operations.rotations_within_spin)
        return np.unique(first, return_inverse=True)[1]

    def band_structure(self) -> NoReturn:
        raise NotImplementedError("KohnSham has the bands on its k-mesh only, and on no path.")

    def get_k_point_weights(self) -> np.ndarray:
        return np.array(self._solved_problem().basis.weights)

    def get_number_of_bands(self) -> int:
        return self._bands().eigenvalues.shape[2]

    def get_number_of_spins(self) -> int:
        return self._solved_problem().num_spins

    def get_spin_polarized(self) -> bool:
        return self.get_number_of_spins() == 2

    def get_number_of_iterations(self) -> int:
        return int(self._converged_solution().stats["num_evals"])

    def _mesh(self) -> KMesh:
        if self._sampling is not None:
            return self._sampling.mesh
        if self.atoms is None:
            raise RuntimeError("The k-mesh depends on the atoms. Ask for the energy first.")
        with jax.enable_x64(True):
            return self._sampling_of(self.atoms, self._potentials(self.atoms)).mesh

    def _solved_problem(self) -> ksdft.Problem:
        self._converged_solution()
        assert self.problem is not None
        return self.problem


def _is_factory(mixer: Any) -> bool:
    """A mixer's class, a preconditioner and a weight can be called too, but not on a problem."""
    is_class = isinstance(mixer, type) and issubclass(mixer, mixers.AbstractMixer)
    is_part = isinstance(mixer, mixers.AbstractPreconditioner | ksdft.AbstractOnGrid)
    return callable(mixer) and not (is_class or is_part)


def _mixer_from(given: Any, problem: ksdft.Problem) -> mixers.AbstractMixer:
    if not _is_factory(given):
        return as_mixer(given)
    made = given(problem)
    return made if isinstance(made, mixers.AbstractMixer) else mixers.Auto(preconditioner=made)


def _can_extrapolate(old: ksdft.Problem, new: ksdft.Problem) -> bool:
    """New initial moments ask for a new start."""
    same_moments = np.array_equal(old.initial_magnetisation, new.initial_magnetisation)  # pyright: ignore[reportArgumentType]
    return same_moments and is_near(old.system, new.system)
