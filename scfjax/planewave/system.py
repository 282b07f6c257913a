"""Atoms in a periodic cell, with their pseudopotentials and a grid."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float

from ..core.algebra import real_dtype, require_full_precision, tree
from ..core.checks import require_count, require_range
from ..core.devices import line_of
from ..core.ensembles import AbstractPaddable, Trait, require_member
from ..core.scalars import Count, Real, Scalar, as_leaf, is_traced
from .grid import (
    Grid,
    Shape,
    TabulatedGrid,
    cutoff_of_shape,
    require_few_enough_points,
    shape_for_cutoff,
)
from .ions import geometry
from .ions.ewald import plan_ewald
from .ions.pairs import PairPlan
from .ions.sites import Sites
from .padding import systems
from .pseudopotentials.cutoffs import default_cutoff, require_long_enough, warn_if_coarse
from .pseudopotentials.elements import covalent_radius
from .pseudopotentials.local import BUILT_IN, AbstractPseudopotential, Tabulated
from .pseudopotentials.norm_conserving import NormConserving, with_projectors
from .pseudopotentials.readers import PseudopotentialError, check_element, read_norm_conserving

_EXACT_UP_TO = 128  # atoms; the exact sum then costs about four times the mesh
Pseudopotentials: TypeAlias = Mapping[str, AbstractPseudopotential | str | os.PathLike[str]]
T = TypeVar("T")


class System(AbstractPaddable):
    """A periodic structure, in Hartree atomic units.

    The cell, the positions and the pseudopotentials' parameters are leaves, so `jit`, `vmap`
    and `grad` reach them. Concrete input is checked here; traced input is checked in the solve.

    Args:
        cell: Lattice vectors in rows, in bohr.
        positions: Cartesian positions, in bohr.
        symbols: Each atom's species.
        pseudopotentials: For each species, a file, a potential, or a name such as `"gth-pbe"`.
            With None, the built-in analytic Al and Si. Only `ksdft` takes nonlocal ones.
        cutoff: The kinetic energy of the shortest plane wave on the grid, in Hartree. The
            default is 22.05 (600 eV), or more if a pseudopotential needs it.
        grid: Points along each lattice vector, in place of `cutoff`.
        magnetisation: Up minus down electrons in the cell. With None, there is no spin.
        initial_moments: A guess of each atom's, which `ksdft.Problem` starts from by default.
        charge: Electrons taken out of the cell. A uniform background then keeps it neutral.
        particle_mesh: Find the structure factor in O(N log N), rather than exactly. By default,
            above 128 atoms.
        devices: Split the grid over these, such as `jax.devices()`. Their number must divide
            the grid's first two sizes, and a grid from a cutoff is chosen so.

    Attributes:
        has_default_grid: Whether neither a `cutoff` nor a `grid` was given.
        slots: The `sites` of a system that `scfjax.stack` has padded to other atoms, or None. Its
            species are then data: it has no `symbols`, and its `pseudopotentials` are numbered.
        own_spans: Those of its own `pair_plan`, if padding has given it a wider one. They keep the
            split of Ewald's sum, on which the error of the particle mesh depends.
    """

    cell: Float[Array, "3 3"]
    positions: Float[Array, "atoms 3"]
    pseudopotentials: dict[str, AbstractPseudopotential]
    magnetisation: Real | None
    charge: Real | None
    slots: dict[str, Sites] | None
    own_spans: Float[Array, " 3"] | None
    symbols: tuple[str, ...] = eqx.field(static=True)
    initial_moments: tuple[float, ...] | None = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)
    has_default_grid: bool = eqx.field(static=True)
    pair_plan: PairPlan = eqx.field(static=True)
    particle_mesh: bool = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    def __init__(
        self,
        cell: ArrayLike | Sequence[Any],
        positions: ArrayLike | Sequence[Any],
        symbols: Sequence[str],
        pseudopotentials: Pseudopotentials | None = None,
        *,
        cutoff: float | None = None,
        grid: Sequence[int] | None = None,
        magnetisation: Real | None = None,
        initial_moments: Sequence[float] | None = None,
        charge: Real | None = None,
        particle_mesh: bool | None = None,
        devices: Sequence[Any] | None = None,
    ) -> None:
        self.symbols = (symbols,) if isinstance(symbols, str) else tuple(map(str, symbols))
        if not self.symbols:
            raise ValueError("The structure has no atoms.")
        self.cell = _coordinates("cell", cell, 3)
        self.positions = _coordinates("positions", positions, len(self.symbols))
        self.pseudopotentials = load_potentials(pseudopotentials, sorted(set(self.symbols)))
        self.magnetisation, self.charge = as_leaf(magnetisation), as_leaf(charge)
        self.initial_moments = _moments(initial_moments, len(self.symbols))
        self.slots = self.own_spans = None
        if (known_cell := _unless_traced(self.cell)) is not None:
            geometry.check_cell(known_cell)
        self.mesh = line_of(devices)
        self.has_default_grid = cutoff is None and grid is None
        if self.has_default_grid:
            require_local(
                self.pseudopotentials, "Only ksdft takes those, with a `cutoff` or a `grid`."
            )
            cutoff = default_cutoff(self.pseudopotentials)
        self.shape = _shape(known_cell, cutoff, grid, self.num_devices)
        count = len(self.symbols)
        self.particle_mesh = count > _EXACT_UP_TO if particle_mesh is None else particle_mesh
        self._check()
        if known_cell is not None:
            warn_if_coarse(self.pseudopotentials, cutoff_of_shape(known_cell, self.shape))
        self.pair_plan = plan_ewald(known_cell, _unless_traced(self.positions), self.shape, count)

    def _check(self) -> None:
        if not is_traced((self.pseudopotentials, self.charge, self.slots)):
            require_range("charge", self.charge, -np.inf, float(self.ionic_charge))
            electrons = float(self.num_electrons)
            require_range("magnetisation", self.magnetisation, -electrons, electrons, closed=True)
        if is_traced(self.cell):
            return
        cell = np.asarray(self.cell, float)
        geometry.check_cell(cell)
        if (positions := self._known_positions()) is not None:
            names = self.symbols if self.slots is None else ["padded system"] * len(positions)
            geometry.check_positions(cell, positions, names)
        for table in self.pseudopotentials.values():
            if isinstance(table, Tabulated) and not is_traced(table):
                require_long_enough(table, cell, self.shape)

    def _known_positions(self) -> np.ndarray | None:
        """Of the real atoms, unless they are traced."""
        if is_traced((self.positions, count := self.num_atoms)):
            return None
        return np.asarray(self.positions, float)[:count]

    def require_single(self) -> None:
        require_member(self.cell)

    @property
    def dtype(self) -> np.dtype:
        return real_dtype((self.cell, self.positions))

    @property
    def grid(self) -> Grid:
        self.require_single()
        return Grid(jnp.asarray(self.cell, self.dtype), self.shape, self.mesh)

    @property
    def num_devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def sites(self) -> dict[str, Sites]:
        """The atoms of each of the `pseudopotentials`."""
        if self.slots is not None:
            return self.slots
        symbols = np.array(self.symbols)
        atoms: Any = {name: np.flatnonzero(symbols == name) for name in self.pseudopotentials}
        return {name: Sites(own, own >= 0, covalent_radius(name)) for name, own in atoms.items()}

    @property
    def spans(self) -> Float[Array | np.ndarray, " 3"]:
        """How far Ewald's sum over pairs must reach along each axis, in units of the cell."""
        return self.pair_plan.spans if self.own_spans is None else self.own_spans

    def _count(self, name: str) -> int | Count:
        return self.symbols.count(name) if self.slots is None else self.slots[name].present.sum(-1)

    @property
    def num_atoms(self) -> int | Count:
        """Without the padding."""
        return sum(map(self._count, self.pseudopotentials))

    @property
    def ionic_charge(self) -> Real:
        return sum(self._count(name) * own.valence for name, own in self.pseudopotentials.items())

    @property
    def num_electrons(self) -> Real:
        return self.ionic_charge if self.charge is None else self.ionic_charge - self.charge

    @property
    def mean_density(self) -> Scalar:
        return self.num_electrons / self.grid.volume

    def moved(self, positions: ArrayLike) -> "System":
        """The same cell and grid, with the atoms at new Cartesian positions."""
        return self.with_geometry(self.cell, positions)

    def strained(self, strain: ArrayLike) -> "System":
        """The cell and the atoms, deformed by 1 + `strain` (3×3), on a grid of the same shape."""
        cell, positions = (x + _product(x, strain) for x in (self.cell, self.positions))
        return self.with_geometry(cell, positions)

    def scaled(self, factor: Real) -> "System":
        """Every length times `factor`, on a grid of the same shape."""
        return self.with_geometry(self.cell * factor, self.positions * factor)

    def with_geometry(self, cell: Any, positions: Any) -> "System":
        """A new cell and new positions, on a grid of the same shape."""
        self.require_single()
        system = tree.replace(
            self,
            cell=_coordinates("cell", cell, 3),
            positions=_coordinates("positions", positions, len(self.positions)),
        )
        return system._check_and_plan(self.pair_plan)

    def with_grid(self, shape: Sequence[int]) -> "System":
        """The same atoms, with these numbers of points along the lattice vectors."""
        shape = _shape(None, None, shape, self.num_devices)
        system = tree.replace(self, shape=shape, has_default_grid=False)
        return system if shape == self.shape else system._check_and_plan(None)

    def _check_and_plan(self, previous: PairPlan | None) -> "System":
        self._check()
        known = _unless_traced(self.cell), self._known_positions()
        plan = plan_ewald(*known, self.shape, len(self.positions), previous)
        is_kept = plan is previous and any(x is None for x in known)
        return tree.replace(self, pair_plan=plan, own_spans=self.own_spans if is_kept else None)

    def traits(self) -> dict[str, Trait]:
        return systems.traits(self)

    @classmethod
    def envelope(cls, members: Sequence[Self]) -> systems.Envelope:
        return systems.envelope(members)

    def pad_to(self, envelope: systems.Envelope) -> Self:
        return systems.pad_system(self, envelope)

    def masks(self) -> dict[str, Bool[Array | np.ndarray, "..."]]:
        """Which of the `"atoms"` are real."""
        return systems.masks(self)

    def work(self) -> float:
        return systems.work(self)


class _SharingSystem(System):
    shared: Grid

    @property
    def grid(self) -> Grid:
        is_current = self.shared.cell is self.cell and self.shared.shape == self.shape
        return self.shared if is_current else super().grid


def sharing_grid(system: System, grid: Grid) -> System:
    """The same system for a set-up, in which all who ask for its `grid` get this one, tabulated."""
    sharing = object.__new__(_SharingSystem)
    vars(sharing).update(vars(system), cell=grid.cell, shared=TabulatedGrid(grid))
    return sharing


def common_grid(members: Iterable[T]) -> list[T]:
    """Systems, or problems of `ksdft`, on the least grid that is as fine as each one's own.

    They can then be stacked. A problem keeps its orbitals' plane waves, and so their cutoff.
    """
    given: list[Any] = list(members)
    solids = [getattr(member, "system", member) for member in given]
    for member, system in zip(given, solids, strict=True):
        if not hasattr(member, "with_grid"):
            raise TypeError(
                f"`common_grid` takes systems or problems of `ksdft`, got {type(member).__name__}. "
                "`scfjax.interop.ase.system` makes a system of ASE's atoms."
            )
        system.require_single()
    shape = [max(sizes) for sizes in zip(*(system.shape for system in solids), strict=True)]
    return [member.with_grid(shape) for member in given]


def _unless_traced(array: Any) -> np.ndarray | None:
    return None if is_traced(array) else np.asarray(array, float)


def _product(rows: Any, matrix: Any) -> Any:
    return (rows[:, :, None] * matrix).sum(axis=1)


def _coordinates(name: str, value: Any, rows: int) -> Any:
    array = jnp.asarray(value) if is_traced(value) or isinstance(value, jax.Array) else None
    if array is None:
        array = np.array(value)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        array = array.astype(float)
    require_full_precision(f"`{name}`", array)
    if array.shape != (rows, 3):
        raise ValueError(f"`{name}` must have shape ({rows}, 3), got {array.shape}.")
    return array


def _moments(given: Any, count: int) -> tuple[float, ...] | None:
    if given is None:
        return None
    moments = np.asarray(given, float)
    if moments.shape != (count,) or not np.isfinite(moments).all():
        raise ValueError(f"`initial_moments` must be one number for each atom, got {given!r}.")
    return tuple(moments.tolist()) if moments.any() else None


def _shape(
    cell: np.ndarray | None, cutoff: float | None, grid: Sequence[int] | None, slabs: int
) -> Shape:
    if grid is not None:
        if cutoff is not None:
            raise ValueError("Give `cutoff` or `grid`, not both.")
        if np.shape(grid) != (3,):  # pyright: ignore[reportArgumentType]
            raise ValueError(f"`grid` must be three sizes, got {grid!r}.")
        for size in grid:
            require_count("grid", size, 2)
        if grid[0] % slabs or grid[1] % slabs:
            raise ValueError(f"{slabs} devices do not divide the first two sizes of {tuple(grid)}.")
        require_few_enough_points(grid)
        return int(grid[0]), int(grid[1]), int(grid[2])
    if cell is None:
        raise ValueError(
            "A traced cell cannot fix the grid's shape. Pass `grid`, or build the system once "
            "and use its `scaled`, `strained` or `moved` under jit, vmap and grad."
        )
    require_range("cutoff", cutoff)
    x, y, z = shape_for_cutoff(cell, float(cutoff), slabs)  # pyright: ignore[reportArgumentType]
    return max(x, 2), max(y, 2), max(z, 2)


def load_potentials(given: Pseudopotentials | None, species: list[str]) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"`pseudopotentials` must map symbols to files, got {given!r}.")
    available = BUILT_IN if given is None else given
    if missing := [name for name in species if name not in available]:
        have = "The built-in ones are" if given is None else "Those given are"
        raise PseudopotentialError(
            f"There is no pseudopotential for {', '.join(missing)}. {have} for "
            f"{', '.join(available) or 'nothing'}. Pass pseudopotentials="
            f"{{'{missing[0]}': <file>, ...}}, with an entry for every species."
        )
    potentials = {}
    for name in species:
        potential = available[name]
        if not isinstance(potential, AbstractPseudopotential):
            potential = read_norm_conserving(potential, name)
        elif isinstance(potential, Tabulated | NormConserving) and potential.element:
            try:
                check_element(potential, name)
            except ValueError as error:
                raise PseudopotentialError(f"{potential.source}: {error}.") from None
        potentials[name] = potential
    return potentials


def require_local(potentials: Mapping[str, AbstractPseudopotential], advice: str) -> None:
    for name in with_projectors(potentials):
        source = getattr(potentials[name], "source", name)
        raise PseudopotentialError(f"{source}: it has nonlocal projectors. {advice}")
