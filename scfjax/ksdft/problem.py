"""A Kohn-Sham problem in plane waves, which is a map on densities."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..core.algebra import cast, tree
from ..core.checks import limit_for_each, require_instance, require_range
from ..core.derivatives import with_derivative
from ..core.devices import line_of
from ..core.loop import is_transformed
from ..core.outcome import RESULTS
from ..core.scalars import Real, Scalar, as_leaf, is_traced
from ..core.user_code import program_key
from ..planewave import Density, System, ions
from ..planewave.grid import Field, cutoff_of_shape
from ..planewave.pseudopotentials.provenance import (
    AUTO,
    common_functional,
    warn_if_made_for_another,
)
from ..planewave.xc import xc_functional
from .bands.band_count import add_bands, initial_band_count, needs_more_bands
from .bands.output import Bands, initial_bands
from .basis.kpoints import KMesh, KPoints, as_mesh
from .basis.plane_waves import estimate_num_waves
from .basis.symmetry import Operations
from .cycle import accurate_cycle
from .guess.cutoffs import with_grid_for_orbitals
from .guess.superposition import free_atoms, initial_density, initial_orbitals
from .hamiltonian.projectors import Projectors
from .model import Model, Setup
from .response.perturbation import with_band_derivatives

Functional = str | Callable[[Density], Scalar]


class Problem(Model):
    """A solid as a map on densities. Call it: `problem(rho)`.

    A density has the grid's shape, with a leading 2 if there is spin. There is spin if the system
    has a `magnetisation`, which then stays fixed, or if there are initial moments.

    Args:
        system: The atoms and the grid of the density.
        cutoff: The orbitals' cutoff in Hartree, at most a quarter of the grid's. Default: that.
            If the system was given no cutoff or grid either, it is what the pseudopotentials need,
            and `problem.system` has the grid for it.
        kpoints: Three sizes, for a mesh through Γ. Or one of ASE's spellings, such as
            `{"size": (4, 4, 4), "gamma": False}` or `{"density": 3.5}`, which is per 1/Å.
        temperature: The Fermi-Dirac width in Hartree.
        xc: `"LDA"`, `"PBE"`, or a function of a `Density`. By default that which the
            pseudopotentials were made for, or the LDA if they do not tell.
        initial_magnetisation: Up minus down electrons at the start, in the cell or on each atom.
            Default: the system's `initial_moments`.
        num_bands: By default a few more than the electrons fill, and `solve` adds more if needed.
        symmetry: Impose that of the atoms and their moments, and keep only irreducible k-points.
        memory_limit: Refuse a problem estimated to need more bytes on a device. Default: its own.
        devices: Share the spins and the k-points out over these, such as `jax.devices()`.
    """

    def __init__(
        self,
        system: System,
        *,
        cutoff: float | None = None,
        kpoints: KPoints | KMesh = (1, 1, 1),
        temperature: Real = 0.01,
        xc: Functional = AUTO,
        initial_magnetisation: Real | ArrayLike | Sequence[float] | None = None,
        num_bands: int | None = None,
        symmetry: bool = False,
        memory_limit: float | None = None,
        devices: Sequence[Any] | None = None,
    ) -> None:
        require_instance("system", system, System, "scfjax.planewave.System(...)")
        require_range("cutoff", cutoff)
        require_range("temperature", temperature)
        if is_traced((system.cell, system.num_electrons, system.magnetisation)):
            raise ValueError(
                "A traced system cannot fix the basis. Build the Problem once, and use "
                "`problem.with_system(...)` under jit, vmap and grad."
            )
        if system.mesh is not None:
            raise ValueError(
                "ksdft does not split a grid. Give `devices` to the Problem, and not to the system."
            )
        if xc == AUTO:
            xc = common_functional(system.pseudopotentials, "LDA")
        if cutoff is None and system.has_default_grid:
            system, cutoff = with_grid_for_orbitals(system, xc_functional(xc))
        if initial_magnetisation is None:
            initial_magnetisation = system.initial_moments
        self.system, self.temperature = system, as_leaf(temperature)
        self.initial_magnetisation = _as_moments(system, initial_magnetisation)
        self.num_bands = initial_band_count(system, self.moment, num_bands)
        self.has_fixed_bands = num_bands is not None
        line = line_of(devices)
        num_devices = 1 if line is None else line.size
        self.memory_limit = limit_for_each(memory_limit, num_devices)

        cell = np.asarray(system.cell, float)
        mesh = as_mesh(kpoints, cell)
        cutoff = float(cutoff_of_shape(cell, system.shape) / 4 if cutoff is None else cutoff)
        operations = self._find_symmetry(mesh) if symmetry else None
        # With a lower bound on the k-points, since a mesh may be too large even to list.
        group = mesh.group(operations and operations.rotations_within_spin)
        points = max(mesh.num_points / len(group), 1) / num_devices
        self.require_memory(self.num_bands, points, estimate_num_waves(cutoff, cell))
        self.xc, self.xc_key = self._functional_and_key(xc)
        self.basis, self.symmetry = self.irreducible_basis(operations, mesh, cutoff, line)

    def _functional_and_key(self, xc: Functional) -> tuple[Callable[[Density], Scalar], Hashable]:
        """By the key, jit sees when a variable that a user's functional reads has changed."""
        functional, spins = xc_functional(xc), (2,) * (self.num_spins - 1)
        if isinstance(xc, str):
            warn_if_made_for_another(self.system.pseudopotentials, xc)
            return functional, None

        def energy(system: System) -> Scalar:
            return functional(Density(system.grid, jnp.ones(spins + system.shape, system.dtype)))

        return functional, program_key(energy, self.system)

    def _find_symmetry(self, mesh: KMesh) -> Operations | None:
        """None if there is only the identity."""
        system, moments = self.system, self.initial_magnetisation
        if is_traced((system.positions, moments)):
            raise ValueError("`symmetry` needs positions and moments that are not traced.")
        moments = np.broadcast_to(0.0 if moments is None else moments, len(system.symbols))
        found = Operations.of(system, moments, mesh, flips=not system.magnetisation)
        return found if len(found.signs) > 1 else None

    def with_xc(self, xc: Functional) -> "Problem":
        """The same plane waves and settings with another functional."""
        functional, key = self._functional_and_key(xc)
        return tree.replace(self, xc=functional, xc_key=key)

    def with_system(self, system: System) -> "Problem":
        """The same plane waves and settings for a changed system, which may be traced.

        If it breaks the symmetry, that is dropped. A traced one that does fails in the solve.
        """
        if system.has_default_grid and system.shape != self.system.shape:
            plan = self.system.with_geometry(system.cell, system.positions).pair_plan
            grid = {"shape": self.system.shape, "pair_plan": plan, "has_default_grid": False}
            system = tree.replace(system, **grid)
        if (system.shape, system.symbols) != (self.system.shape, self.system.symbols):
            raise ValueError("The new system must have the same grid and the same atoms.")
        problem = tree.replace(self, system=system)
        if problem.num_spins != self.num_spins:
            return problem.unfolded()
        if self.symmetry is None or is_traced((_geometry(system), self.symmetry)):
            return problem
        known = tree.replace(system, **jax.device_get(_geometry(system)))
        holds = jax.device_get(self.symmetry.operations).are_symmetries_of(known)
        return problem if holds else problem.unfolded()

    def unfolded(self) -> "Problem":
        """The same without symmetry, on the whole k-mesh."""
        if self.symmetry is None:
            return self
        return tree.replace(self, symmetry=None, basis=self.symmetry.unfolding.basis(self.basis))

    @eqx.filter_jit
    def prepare(self) -> Setup:
        """What all evaluations of the map share."""
        model = cast(self, self.system.dtype)
        system, fields = model.system, ions(model.system)
        if model.symmetry is not None:
            is_symmetric = model.symmetry.operations.are_symmetries_of(tree.stop_gradient(system))
            fields = tree.replace(fields, valid=fields.valid & is_symmetric)
        return Setup(model, fields, Projectors.of(system, model.basis))

    @property
    def y0(self) -> Field:
        """A starting density, from overlapping atoms."""
        return initial_density(self, free_atoms(self))

    def evaluate(self, density: Field, args: Any = None) -> tuple[Field, Bands]:
        """F(ρ) and the `Bands`, to full accuracy; for `fixed_point` with `has_aux=True`.

        Bands are added as in `solve`. If they are too few and none can be added, this raises, or
        under `jit`, `vmap` or `grad` gives NaN.
        """
        output, bands = _evaluate(self, density)
        if is_transformed() or not needs_more_bands(bands):
            return output, bands
        if (larger := add_bands(self)) is None:
            raise ValueError(RESULTS[RESULTS.too_few_bands])
        return larger.evaluate(density)

    def __call__(self, density: Field, args: Any = None) -> Field:
        return self.evaluate(density)[0]


@eqx.filter_jit
def _evaluate(problem: Problem, density: Field) -> tuple[Field, Bands]:
    setup = refuse_deformations(problem).prepare()
    start = initial_bands(setup.model, initial_orbitals(problem, {}), change=0.0)
    residual, bands = accurate_cycle(setup, density, start)
    bands = with_band_derivatives(setup, density, bands)
    # As a factor, NaN reaches the derivatives too.
    factor = jnp.where(setup.ions.valid & ~needs_more_bands(bands), 1, jnp.nan)
    bands = tree.replace(bands, free_energy=factor * bands.free_energy)
    return factor * (density + residual), bands


def refuse_deformations(problem: Problem) -> Problem:
    """The irreducible k-points know nothing of a change that breaks the symmetry."""
    if problem.symmetry is None:
        return problem

    def refuse(*_: Any) -> NoReturn:
        raise ValueError(
            "With `symmetry`, only the implicit derivative of `ksdft.solve` can follow the cell, "
            "the positions or a fixed magnetisation. For the map itself, or an unrolled solve, use "
            "`problem.unfolded()`."
        )

    geometry = _geometry(problem.system)
    system = tree.replace(problem.system, **with_derivative(geometry, geometry, refuse))
    return tree.replace(problem, system=system)


def _geometry(system: System) -> dict[str, Any]:
    """What its symmetry depends on."""
    return {name: getattr(system, name) for name in ("cell", "positions", "magnetisation")}


def _as_moments(system: System, given: Any) -> Any:
    if (moments := as_leaf(given)) is None:
        return None
    if moments.shape not in ((), (len(system.symbols),)):
        raise ValueError(
            f"`initial_magnetisation` has shape {moments.shape}. It must be one number, or one for "
            "each atom: spins are collinear."
        )
    if system.magnetisation is not None and moments.ndim == 0:
        raise ValueError("The system's magnetisation is fixed, so it takes no initial one.")
    electrons = float(system.num_electrons)
    size = moments if moments.ndim == 0 else abs(moments).sum()
    require_range("initial_magnetisation", size, -electrons, electrons, closed=True)
    return moments
