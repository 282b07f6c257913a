"""A Kohn-Sham problem in plane waves, which is a map on densities."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from ..core.algebra import Closure, cast, tree
from ..core.checks import limit_for_each, require_instance, require_range
from ..core.derivatives import with_derivative
from ..core.devices import line_of
from ..core.ensembles import AbstractPaddable, Trait
from ..core.loop import is_transformed
from ..core.outcome import RESULTS
from ..core.scalars import Real, Scalar, as_leaf, is_traced
from ..core.user_code import program_key
from ..planewave import Density, Grid, System, ions
from ..planewave.grid import Field, cutoff_of_shape
from ..planewave.pseudopotentials.provenance import (
    AUTO,
    common_functional,
    warn_if_made_for_another,
)
from ..planewave.xc import xc_functional
from . import padding
from .bands.band_count import add_bands, initial_band_count, needs_more_bands
from .bands.output import Bands, initial_bands
from .basis.kpoints import KMesh, KPoints, as_mesh
from .basis.symmetry import Operations, Stars
from .cycle import accurate_cycle
from .guess.cutoffs import with_grid_for_orbitals
from .guess.learned import Bonding
from .guess.superposition import initial_orbitals
from .hamiltonian.projectors import Projectors
from .model import Model, Setup
from .response.perturbation import with_band_derivatives

Functional = str | Callable[[Density], Scalar]


class Problem(Model, AbstractPaddable):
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
        xc: `"LDA"`, `"PBE"`, or a function or an Equinox module that takes a `Density`. By default
            that which the pseudopotentials were made for, or the LDA if they do not tell.
        potential: An external one in Hartree, on the grid. With spin it may have a leading 2.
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
        potential: ArrayLike | None = None,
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
        system.require_single()
        if system.slots is not None:
            raise ValueError("The system is padded. Build each Problem first, and stack those.")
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
        self.has_fixed_bands, self.own_bands = num_bands is not None, None
        line = line_of(devices)
        self.memory_limit = limit_for_each(memory_limit, 1 if line is None else line.size)
        self.potential = self._as_potential(potential)

        cell = np.asarray(system.cell, float)
        mesh = as_mesh(kpoints, cell)
        cutoff = float(cutoff_of_shape(cell, system.shape) / 4 if cutoff is None else cutoff)
        operations = self._find_symmetry(mesh) if symmetry else None
        self.basis, self.symmetry = self.irreducible_basis(operations, mesh, cutoff, line)
        if not self._may_keep_symmetry():
            self.basis, self.symmetry = self.irreducible_basis(None, mesh, cutoff, line)
        self.xc_arrays, self.xc_function, self.xc_key = self._parts_of(xc)

    def _parts_of(self, xc: Functional) -> tuple[PyTree, Callable[[Density], Scalar], Hashable]:
        """Its arrays, the rest, and a key that tells jit when a variable that it reads is new."""
        functional = tree.floats_as_arrays(xc_functional(xc))
        if isinstance(xc, str):
            warn_if_made_for_another(self.system.pseudopotentials, xc)
            return None, functional, None

        def energy(functional: Any, grid: Grid, rho: Field) -> Scalar:
            return functional(Density(grid, rho))

        system = self.system
        example = system.grid, np.ones((2,) * (self.num_spins - 1) + system.shape, system.dtype)
        if is_traced(closure := Closure(energy, functional, *example)):
            functional = _Closed(closure, functional)
        return *eqx.partition(functional, eqx.is_array), program_key(energy, functional, *example)

    def _as_potential(self, given: ArrayLike | None) -> Any:
        if given is None:
            return None
        if jnp.iscomplexobj(given):
            raise TypeError("`potential` must be real.")
        potential, shape = as_leaf(given), self.system.shape
        if potential.shape not in (shape, (2, *shape))[: self.num_spins]:
            raise ValueError(
                f"`potential` has shape {potential.shape}. It must be {shape}, or have a leading 2 "
                "if there is spin, which `initial_magnetisation=0` turns on."
            )
        if not is_traced(potential) and not np.isfinite(potential).all():
            raise ValueError("`potential` holds NaN or infinity.")
        return potential

    def _may_keep_symmetry(self) -> bool:
        """Whether the external potential is known to have it."""
        if self.symmetry is None or self.potential is None:
            return True
        holds = self.symmetry.stars.is_symmetric(self.system.grid, self.potential)
        return not is_traced((self.potential, holds)) and bool(holds)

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
        arrays, function, key = self._parts_of(xc)
        return tree.replace(self, xc_arrays=arrays, xc_function=function, xc_key=key)

    def with_potential(self, potential: ArrayLike | None) -> "Problem":
        """The same plane waves and settings with another external potential.

        If that breaks the symmetry, or is traced, the symmetry is dropped.
        """
        problem = tree.replace(self, potential=self._as_potential(potential))
        return problem if problem._may_keep_symmetry() else problem.unfolded()

    def with_system(self, system: System) -> "Problem":
        """The same plane waves and settings for a changed system, which may be traced.

        If it breaks the symmetry, that is dropped. A traced one that does fails in the solve.
        """
        if system.has_default_grid and system.shape != self.system.shape:
            plan = self.system.with_geometry(system.cell, system.positions).pair_plan
            grid = {"shape": self.system.shape, "pair_plan": plan, "has_default_grid": False}
            system = tree.replace(system, **grid, own_spans=None)
        if _grid_and_atoms(system) != _grid_and_atoms(self.system):
            raise ValueError("The new system must have the same grid and the same atoms.")
        problem = tree.replace(self, system=system)
        if problem.num_spins != self.num_spins:
            return problem.unfolded().with_potential(self.potential)
        if self.symmetry is None or is_traced((_geometry(system), self.symmetry)):
            return problem
        known = tree.replace(system, **jax.device_get(_geometry(system)))
        holds = jax.device_get(self.symmetry.operations).are_symmetries_of(known)
        return problem if holds else problem.unfolded()

    def with_grid(self, shape: Sequence[int]) -> "Problem":
        """The same plane waves and settings, with the density on a finer grid."""
        system, symmetry = self.system.with_grid(shape), self.symmetry
        if system.shape == self.system.shape:
            return tree.replace(self, system=system)
        if self.potential is not None:
            raise ValueError("The `potential` is for the old grid. Add it after changing that.")
        if np.any(np.less(system.shape, self.system.shape)):
            raise ValueError(f"The grid {system.shape} is coarser than {self.system.shape}.")
        problem = tree.replace(
            self, system=system, basis=tree.replace(self.basis, shape=system.shape)
        )
        problem.require_memory(
            self.num_bands, *self.basis.present.shape, devices=self.basis.devices
        )
        if symmetry is not None:
            cutoff = self.basis.cutoff(np.asarray(system.cell, float))
            stars = Stars.of(symmetry.operations, system, cutoff, self.num_spins)
            problem = tree.replace(problem, symmetry=tree.replace(symmetry, stars=stars))
        return problem if self.xc_key is None else problem.with_xc(self.xc)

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
            known, potential, symmetry = tree.stop_gradient(
                (system, model.potential, model.symmetry)
            )
            is_symmetric = symmetry.operations.are_symmetries_of(known)
            if potential is not None:
                is_symmetric &= symmetry.stars.is_symmetric(known.grid, potential)
            fields = tree.replace(fields, valid=fields.valid & is_symmetric)
        return Setup(model, fields, Projectors.of(system, model.basis))

    @property
    def y0(self) -> Field:
        """A starting density, from overlapping atoms and the learned `Bonding`."""
        return Bonding()(self)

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

    def needs_room(self) -> bool:
        return not self.has_fixed_bands and self.own_bands is None

    def traits(self) -> dict[str, Trait]:
        return padding.traits(self)

    @classmethod
    def envelope(cls, members: Sequence[Self]) -> padding.Envelope:
        return padding.envelope(members)

    def pad_to(self, envelope: padding.Envelope) -> Self:
        return padding.pad_model(self, envelope)

    def masks(self) -> dict[str, Bool[Array | np.ndarray, "..."]]:
        """Which of the `"atoms"`, `"kpoints"`, `"bands"` and `"plane_waves"` are its own."""
        return padding.masks(self)

    def work(self) -> float:
        return padding.work(self)


class _Closed(eqx.Module):
    """A functional, with the traced values that it closes over as leaves, for derivatives."""

    closure: Closure
    functional: Callable[[Density], Scalar]

    def __call__(self, density: Density) -> Scalar:
        return self.closure(self.functional, density.grid, density.by_spin)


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
            "the positions, a fixed magnetisation or a `potential`. For the map itself, or an "
            "unrolled solve, use `problem.unfolded()`."
        )

    both = _geometry(problem.system), problem.potential
    geometry, potential = with_derivative(both, both, refuse)
    return tree.replace(
        problem, system=tree.replace(problem.system, **geometry), potential=potential
    )


def _grid_and_atoms(system: System) -> Any:
    return system.shape, system.symbols, system.positions.shape, tree.layout(system.slots)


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
