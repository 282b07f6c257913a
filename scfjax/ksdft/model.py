"""The data of a Kohn-Sham problem, which is all that the stages of a cycle know of it."""

import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from ..core import architecture
from ..core.algebra import fermi, tree
from ..core.checks import require_memory
from ..core.scalars import Count, Real, Scalar
from ..planewave import Density, Ions, System
from ..planewave.grid import Field
from .basis.batches import point_workspace
from .basis.kpoint_loops import arrange_devices, device_counts
from .basis.kpoints import KMesh
from .basis.orbitals import Levels
from .basis.plane_waves import Basis, estimate_num_waves
from .basis.symmetry import Operations, Stars
from .basis.unfolding import Unfolding
from .hamiltonian.operator import Hamiltonians
from .hamiltonian.projectors import Projectors, num_projectors
from .hamiltonian.real_form import Centre


class Symmetry(eqx.Module):
    operations: Operations
    stars: Stars
    unfolding: Unfolding
    centre: Centre | None


class Model(eqx.Module):
    """`Problem` builds these fields from a user's settings, and adds the map.

    Attributes:
        potential: An external one on the grid, if any.
        own_bands: The `num_bands` from before any padding, or None if there was none.
        xc_arrays: Those of `xc`, if it is a module. The rest of it is the `xc_function`.
    """

    system: System
    basis: Basis
    temperature: Real
    initial_magnetisation: Real | None
    potential: Field | None
    symmetry: Symmetry | None
    own_bands: Count | None
    xc_arrays: PyTree
    xc_function: Callable[[Density], Scalar] = eqx.field(static=True)
    xc_key: Hashable = eqx.field(static=True, repr=False)
    num_bands: int = eqx.field(static=True)
    has_fixed_bands: bool = eqx.field(static=True)
    memory_limit: float = eqx.field(static=True)

    @property
    def xc(self) -> Callable[[Density], Scalar]:
        return eqx.combine(self.xc_arrays, self.xc_function)

    @property
    def num_spins(self) -> int:
        return 1 if self.system.magnetisation is None and self.initial_magnetisation is None else 2

    @property
    def electrons(self) -> Float[Array, " fermi_levels"]:
        """Of the cell, or of each spin at a fixed magnetisation."""
        system = self.system
        total = jnp.asarray(system.num_electrons, system.dtype)[None]
        if system.magnetisation is None:
            return total
        return (total + jnp.array([1, -1]) * system.magnetisation) / 2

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
        valences = jnp.zeros(len(system.positions), system.dtype)
        for name, sites in system.sites.items():
            valence = jnp.asarray(system.pseudopotentials[name].valence, system.dtype)
            valences = valences.at[sites.atoms].add(valence * sites.present)
        given = 0 * valences if initial is None or jnp.ndim(initial) == 0 else jnp.asarray(initial)
        return given + (self.moment - given.sum()) * valences / valences.sum()

    def fermi_levels(self, levels: Levels, weights: Levels) -> Float[Array, "fermi_levels 1 1"]:
        """One, or one for each spin at a fixed magnetisation. It has no derivative."""
        counts, temperature = tree.stop_gradient((self.electrons, self.temperature))
        rows = len(counts), -1
        return jax.vmap(fermi.find_fermi_level, (0, 0, 0, None))(
            levels.reshape(rows), weights.reshape(rows), counts, temperature
        )[:, None, None]

    def symmetrise(self, field: Field) -> Field:
        """The part of a field, with or without spin, that has the imposed symmetry."""
        return (
            field if self.symmetry is None else self.symmetry.stars.average(self.system.grid, field)
        )

    def irreducible_basis(
        self, operations: Operations | None, mesh: KMesh, cutoff: float, line: Mesh | None
    ) -> tuple[Basis, Symmetry | None]:
        """The plane waves at the k-points that these operations leave, and their `Symmetry`."""
        system, cell = self.system, np.asarray(self.system.cell, float)
        rotations = operations and operations.rotations_within_spin
        waves, shares = estimate_num_waves(cutoff, cell), 1 if line is None else line.size
        # A mesh may be too large even to list, so first try a lower bound, in equal shares.
        if fewest := mesh.num_points // (len(mesh.group(rotations)) * shares) * shares:
            self.require_memory(self.num_bands, fewest, waves, arrange_devices(line, 1, fewest))
        points, counts = mesh.irreducible(rotations)
        devices = arrange_devices(line, self.num_spins, len(points))
        self.require_memory(self.num_bands, len(points), waves, devices)
        basis = Basis.below(cutoff, cell, system.shape, points, counts, devices)
        if (least := basis.fewest) < self.num_bands:
            raise ValueError(
                f"{self.num_bands} bands need more than {least} plane waves. Raise the cutoff."
            )
        if operations is None:
            return basis, None
        stars = Stars.of(operations, system, cutoff, self.num_spins)
        unfolding = Unfolding.of(operations, mesh)
        return basis, Symmetry(operations, stars, unfolding, operations.centre())

    def require_memory(
        self, bands: int, points: int, waves: float, devices: Mesh | None = None
    ) -> None:
        """The solve keeps several copies of the orbitals, and the mixer some fifty densities."""
        system, spins, projectors = self.system, self.num_spins, num_projectors(self.system)
        rows, columns = device_counts(devices)
        own_spins, own_points = spins // rows, math.ceil(points / columns)
        vectors = own_points * (7 * own_spins * bands + 4 * projectors) + 2 * points
        if points % columns:  # JAX hands arrays over in equal shares, or whole.
            vectors += points * (4 * own_spins * bands + projectors)
        numbers = 2 * vectors * waves + 90 * spins * math.prod(system.shape)
        each = point_workspace(bands, projectors, waves, system.shape, system.dtype)
        at_once = architecture.current().batch_size(own_spins * own_points, each)
        needed = system.dtype.itemsize * numbers + at_once * each
        what = f"The grid {system.shape}, with {bands} bands at {points} k-points,"
        require_memory(what, needed, self.memory_limit, "Lower the cutoff or the k-mesh")

    def require_own(self, orbitals: Any, what: str) -> None:
        shape, (points, waves) = np.shape(orbitals), self.basis.present.shape
        if len(shape) != 4 or (shape[0], shape[1], shape[3]) != (self.num_spins, points, waves):
            raise ValueError(
                f"{what} have shape {shape}, and do not belong to this problem, whose spins, "
                f"k-points and plane waves number {self.num_spins}, {points} and {waves}."
            )


M = TypeVar("M", bound=Model)


class Setup(eqx.Module):
    """A model with the terms of H that no density changes, which are computed once."""

    model: Model
    ions: Ions
    projectors: Projectors | None

    def hamiltonians(self, potential: Float[Array, "spins nx ny nz"]) -> Hamiltonians:
        basis = self.model.basis
        kinetic = basis.kinetic(self.model.system.grid)
        return Hamiltonians(basis, kinetic, potential, self.projectors)
