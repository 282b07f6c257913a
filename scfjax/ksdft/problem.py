"""A Kohn-Sham problem in plane waves, which is a map on densities."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float

from ..core import architecture
from ..core.algebra import cast, tree
from ..core.checks import (
    limit_for_each,
    require_count,
    require_instance,
    require_memory,
    require_range,
)
from ..core.derivatives import refusing_derivative
from ..core.devices import line_of
from ..core.loop import is_transformed
from ..core.outcome import RESULTS
from ..core.scalars import Real, Scalar, as_leaf, is_traced
from ..core.user_code import program_key
from ..planewave import Density, System, ions
from ..planewave.grid import Field, cutoff_of_shape
from ..planewave.pseudopotentials.norm_conserving import with_projectors
from ..planewave.pseudopotentials.provenance import (
    AUTO,
    common_functional,
    warn_if_made_for_another,
)
from ..planewave.xc import xc_functional
from .bands.band_count import with_more_bands
from .bands.eigensolver import SPARE_BANDS
from .basis.batches import point_workspace
from .basis.cutoffs import with_grid_for_orbitals
from .basis.kpoint_loops import arranged, layout
from .basis.kpoints import KMesh, KPoints, as_mesh
from .basis.plane_waves import Basis
from .basis.symmetry import Operations, Stars
from .basis.unfolding import Unfolding
from .evaluation import Bands, Prepared
from .guess.superposition import first_density, first_orbitals, free_atoms
from .hamiltonian.projectors import Projectors, num_projectors
from .hamiltonian.real_form import Centre
from .stopping import has_too_few

_FIXED_WEIGHTS = (
    "There is no derivative by `basis.weights`, which the k-mesh fixes. Differentiate by a part of "
    "the problem, such as its `system`."
)


class Symmetry(eqx.Module):
    operations: Operations
    stars: Stars
    unfolding: Unfolding
    centre: Centre | None


class Problem(eqx.Module):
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

    system: System
    basis: Basis
    temperature: Real
    initial_magnetisation: Real | None
    symmetry: Symmetry | None
    xc: Callable[[Density], Scalar] = eqx.field(static=True)
    xc_digest: Hashable = eqx.field(static=True, repr=False)
    num_bands: int = eqx.field(static=True)
    room: float | None = eqx.field(static=True)  # the memory limit, if bands may be added

    def __init__(
        self,
        system: System,
        *,
        cutoff: float | None = None,
        kpoints: KPoints | KMesh = (1, 1, 1),
        temperature: Real = 0.01,
        xc: str | Callable[[Density], Scalar] = AUTO,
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
        self.system, self.temperature, self.xc = system, as_leaf(temperature), xc_functional(xc)
        if isinstance(xc, str):
            warn_if_made_for_another(system.pseudopotentials, xc)
        self.initial_magnetisation = _checked_moments(system, as_leaf(initial_magnetisation))
        self.num_bands = _checked_bands(system, self.moment, num_bands)
        line = line_of(devices)
        count = 1 if line is None else line.size
        memory_limit = limit_for_each(memory_limit, count)
        self.room = memory_limit if num_bands is None else None

        cell = np.asarray(system.cell, float)
        mesh = as_mesh(kpoints, cell)
        cutoff = float(cutoff_of_shape(cell, system.shape) / 4 if cutoff is None else cutoff)
        operations = self._operations(mesh) if symmetry else None
        rotations = None if operations is None else operations.rotations_within_spin
        fewest = mesh.num_points / len(mesh.group(rotations))
        waves = _num_waves(cell, cutoff)
        self.require_room(self.num_bands, max(fewest, 1) / count, waves, memory_limit)
        self.xc_digest = None if isinstance(xc, str) else self._digest_xc()
        self.basis, self.symmetry = self.reduced_by(operations, mesh, cutoff, line, memory_limit)

    def reduced_by(
        self,
        operations: Operations | None,
        mesh: KMesh,
        cutoff: float,
        devices: Mesh | None,
        memory_limit: float,
    ) -> tuple[Basis, Symmetry | None]:
        """The plane waves at the k-points that these operations leave, and their `Symmetry`."""
        system, cell = self.system, np.asarray(self.system.cell, float)
        points, weights = mesh.irreducible(operations and operations.rotations_within_spin)
        sharing, waves = arranged(devices, self.num_spins, len(points)), _num_waves(cell, cutoff)
        self.require_room(self.num_bands, len(points), waves, memory_limit, sharing)
        basis = Basis.below(cutoff, cell, system.shape, points, weights)
        basis = tree.replace(basis, devices=sharing)
        if (least := basis.fewest) < self.num_bands:
            raise ValueError(
                f"{self.num_bands} bands need more than {least} plane waves. Raise the cutoff."
            )
        if operations is None:
            return basis, None
        stars = Stars.of(operations, system, cutoff, self.num_spins)
        unfolding = Unfolding.of(operations, mesh)
        return basis, Symmetry(operations, stars, unfolding, operations.centre())

    def _digest_xc(self) -> Hashable:
        """So that jit takes no program from before a variable that `xc` reads had changed."""
        xc, spins = self.xc, (2,) * (self.num_spins - 1)

        def energy(system: System) -> Scalar:
            grid = system.grid
            return xc(Density(grid, jnp.ones(spins + grid.shape, grid.dtype)))

        return program_key(energy, self.system)

    def _operations(self, mesh: KMesh) -> Operations | None:
        """None if there is only the identity."""
        if is_traced((self.system.positions, self.initial_magnetisation)):
            raise ValueError("`symmetry` needs positions and moments that are not traced.")
        moments = np.broadcast_to(
            self.initial_magnetisation if self.initial_magnetisation is not None else 0.0,
            len(self.system.symbols),
        )
        found = Operations.of(self.system, moments, mesh, flips=not self.system.magnetisation)
        return found if len(found.signs) > 1 else None

    def require_room(
        self, bands: int, points: float, waves: float, limit: float, devices: Mesh | None = None
    ) -> None:
        """The solve keeps several copies of the orbitals, and the mixer some fifty densities."""
        system, spins, projectors = self.system, self.num_spins, num_projectors(self.system)
        rows, columns = layout(devices)
        own_spins, own_points = spins / rows, points if columns == 1 else -(-points // columns)
        vectors = own_points * (7 * own_spins * bands + 4 * projectors) + 2 * points
        if columns > 1 and points % columns:  # JAX hands arrays over in equal shares, or whole.
            vectors += points * (4 * own_spins * bands + projectors)
        numbers = 2 * vectors * waves + 90 * spins * math.prod(system.shape)
        each = point_workspace(bands, projectors, waves, system.shape, system.dtype)
        at_once = architecture.current().batch_size(math.ceil(own_spins * own_points), each)
        needed = system.dtype.itemsize * numbers + at_once * each
        what = f"The grid {system.shape}, with {bands} bands,"
        require_memory(what, needed, limit, "Lower the cutoff or the k-mesh")

    def require_own(self, orbitals: Any, what: str) -> None:
        shape, (points, waves) = np.shape(orbitals), self.basis.present.shape
        if len(shape) != 4 or (shape[0], shape[1], shape[3]) != (self.num_spins, points, waves):
            raise ValueError(
                f"{what} have shape {shape}, and do not belong to this problem, whose spins, "
                f"k-points and plane waves number {self.num_spins}, {points} and {waves}."
            )

    @property
    def moment(self) -> Real | None:
        """Of the cell: the fixed one, or that of the start."""
        fixed, initial = self.system.magnetisation, self.initial_magnetisation
        return fixed if fixed is not None or initial is None else initial.sum()  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def moments(self) -> Float[Array, " atoms"] | None:
        """Of each atom at the start. What they lack of `moment` is shared out by valence."""
        if self.moment is None:
            return None
        system, initial = self.system, self.initial_magnetisation
        valences = jnp.stack([system.pseudopotentials[name].valence for name in system.symbols])
        given = 0 * valences if initial is None or jnp.ndim(initial) == 0 else jnp.asarray(initial)
        return given + (self.moment - given.sum()) * valences / valences.sum()

    @property
    def may_add_bands(self) -> bool:
        return self.room is not None and not is_transformed()

    @property
    def num_spins(self) -> int:
        return 1 if self.system.magnetisation is None and self.initial_magnetisation is None else 2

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
        if self.symmetry is None or is_traced((_shaping(system), self.symmetry)):
            return problem
        known = tree.replace(system, **jax.device_get(_shaping(system)))
        holds = jax.device_get(self.symmetry.operations).hold_for(known)
        return problem if holds else problem.unfolded()

    def unfolded(self) -> "Problem":
        """The same without symmetry, on the whole k-mesh."""
        if self.symmetry is None:
            return self
        return tree.replace(self, symmetry=None, basis=self.symmetry.unfolding.basis(self.basis))

    def symmetric(self, field: Field) -> Field:
        """The part of a field, with or without spin, that has the imposed symmetry."""
        if self.symmetry is None:
            return field
        grid = self.system.grid
        return self.symmetry.stars.average(grid, field.reshape(-1, *grid.shape)).reshape(
            field.shape
        )

    @eqx.filter_jit
    def prepare(self) -> Prepared:
        problem = cast(self, self.system.dtype)
        system, fields = problem.system, ions(problem.system)
        if problem.symmetry is not None:
            valid = fields.valid & problem.symmetry.operations.hold_for(tree.stop_gradient(system))
            fields = tree.replace(fields, valid=valid)
        return Prepared(problem, fields, Projectors.of(system, problem.basis))

    @property
    def y0(self) -> Field:
        """A starting density, from overlapping atoms."""
        return first_density(self, free_atoms(self))

    def evaluate(self, density: Field, args: Any = None) -> tuple[Field, Bands]:
        """F(ρ) and the `Bands`, to full accuracy; for `fixed_point` with `has_aux=True`.

        Bands are added as in `solve`. If they are too few and none can be added, this raises, or
        under `jit`, `vmap` or `grad` gives NaN.
        """
        output, bands = _evaluate(refusing_weights(self), density)
        if is_transformed() or not has_too_few(bands):
            return output, bands
        if self.room is None or (larger := with_more_bands(self)) is None:
            raise ValueError(RESULTS[RESULTS.too_few_bands])
        return larger.evaluate(density)

    def __call__(self, density: Field, args: Any = None) -> Field:
        return self.evaluate(density)[0]


@eqx.filter_jit
def _evaluate(problem: Problem, density: Field) -> tuple[Field, Bands]:
    prepared = refusing_deformations(problem).prepare()
    residual, bands = prepared(density, prepared.blank(first_orbitals(problem, {}), change=0.0))
    # As a factor, NaN reaches the derivatives too.
    factor = jnp.where(prepared.ions.valid & ~has_too_few(bands), 1, jnp.nan)
    bands = tree.replace(bands, free_energy=factor * bands.free_energy)
    return factor * (density + residual), bands


def refusing_weights(problem: Problem) -> Problem:
    """The refusal goes with the temperature, which every output depends on."""
    if not is_traced(weights := problem.basis.weights):
        return problem
    zero = refusing_derivative(jnp.zeros((), problem.system.dtype), weights, _FIXED_WEIGHTS)
    return tree.replace(problem, temperature=problem.temperature + zero)


def refusing_deformations(problem: Problem) -> Problem:
    """The irreducible k-points know nothing of a change that breaks the symmetry."""
    if problem.symmetry is None:
        return problem
    system = tree.replace(problem.system, **_rigid(_shaping(problem.system)))
    return tree.replace(problem, system=system)


def _shaping(system: System) -> dict[str, Any]:
    """What its symmetry depends on."""
    return {name: getattr(system, name) for name in ("cell", "positions", "magnetisation")}


@eqx.filter_custom_jvp
def _rigid(geometry: Any) -> Any:
    return geometry


@_rigid.def_jvp
def _rigid_jvp(primals: Any, tangents: Any) -> Any:
    if jax.tree.leaves(tangents):
        raise ValueError(
            "With `symmetry`, only the implicit derivative of `ksdft.solve` can follow the cell, "
            "the positions or a fixed magnetisation. For the map itself, or an unrolled solve, use "
            "`problem.unfolded()`."
        )
    return primals[0], tangents[0]


def _num_waves(cell: np.ndarray, cutoff: float) -> float:
    return abs(np.linalg.det(cell)) * (2 * cutoff) ** 1.5 / (6 * math.pi**2)


def _checked_moments(system: System, moments: Any) -> Any:
    if moments is None:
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


def _checked_bands(system: System, moment: Real | None, given: int | None) -> int:
    moment = 0.0 if moment is None or is_traced(moment) else abs(float(moment))
    filled = (float(system.num_electrons) + moment) / 2
    if given is not None:
        require_count("num_bands", given)
        if given < (least := math.floor(filled) + 1 + SPARE_BANDS):
            raise ValueError(
                f"`num_bands` is {given}, and must be at least {least}: the electrons fill "
                f"{filled:g}, and the {SPARE_BANDS} highest must stay empty."
            )
        return given
    if with_projectors(system.pseudopotentials):  # most of their bands lie deep
        return math.ceil(1.15 * filled) + 5
    return max(math.ceil(1.6 * filled) + 6, 12)  # 12 get past the eightfold level of fcc at Γ
