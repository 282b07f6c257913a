"""The Kohn-Sham map ρ → F(ρ) in plane waves (Marks and Luke 2008, Eqs. I.1 and I.2)."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.algebra import cast, epsilon, tree
from ..core.checks import (
    MEMORY_LIMIT,
    require_count,
    require_instance,
    require_memory,
    require_range,
)
from ..core.scalars import Real, Scalar, as_leaf, is_traced
from ..planewave import Density, Ions, System, ions
from ..planewave.density import require_scalar_energy
from ..planewave.grid import Field, cutoff_of_shape
from ..planewave.provenance import warn_if_made_for_another
from ..planewave.xc import xc_functional
from .basis import Basis, Orbitals
from .eigensolver import SPARE_BANDS, Levels
from .filling import Conditions, fill


class Bands(eqx.Module):
    """What one evaluation of the map finds besides the density, in atomic units.

    Attributes:
        free_energy: The Harris-Foulkes free energy, which is stationary at the fixed point.
        fermi_level: One number, or one for each spin at a fixed magnetisation.
        eigenvalues: By spin, k-point and band.
        occupations: Likewise, from 0 to 1.
        ldos: The local density of states at the Fermi level.
        orbitals: Plane-wave coefficients, from which the next evaluation starts.
        change: The 2-norm of F(ρ) - ρ, which sets the next evaluation's accuracy.
        eigensolver_error: The largest norm of Hψ - εψ.
    """

    free_energy: Scalar
    fermi_level: Array
    eigenvalues: Levels
    occupations: Levels
    ldos: Field
    orbitals: Orbitals
    change: Scalar
    eigensolver_error: Scalar

    @property
    def metrics(self) -> dict[str, Scalar]:
        return {"energy": self.free_energy}


class Problem(eqx.Module):
    """A solid with local pseudopotentials, as a map on densities. Call it: `problem(rho)`.

    A density has the grid's shape, with a leading 2 if there is spin. There is spin if the system
    has a `magnetisation`, which then stays fixed, or if `initial_magnetisation` is given.

    Args:
        system: The atoms and the grid of the density.
        cutoff: The orbitals' cutoff in Hartree, at most a quarter of the grid's. Default: that.
        kpoints: The sizes of an unshifted mesh.
        temperature: The Fermi-Dirac width in Hartree.
        xc: `"LDA"`, `"PBE"`, or a function of a `Density`.
        initial_magnetisation: Up minus down electrons at the start; it is then free to change.
        num_bands: Default: 1.6 times what the electrons fill, and six more, but at least 12.
        memory_limit: Refuse a problem estimated to need more bytes than this.
    """

    system: System
    basis: Basis
    temperature: Real
    initial_magnetisation: Real | None
    xc: Callable[[Density], Scalar] = eqx.field(static=True)
    num_bands: int = eqx.field(static=True)

    def __init__(
        self,
        system: System,
        *,
        cutoff: float | None = None,
        kpoints: Sequence[int] = (1, 1, 1),
        temperature: Real = 0.01,
        xc: str | Callable[[Density], Scalar] = "LDA",
        initial_magnetisation: Real | None = None,
        num_bands: int | None = None,
        memory_limit: float = MEMORY_LIMIT,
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
            raise ValueError("ksdft does not split a grid. Build the system without `devices`.")
        if system.magnetisation is not None and initial_magnetisation is not None:
            raise ValueError("The system's magnetisation is fixed, so it takes no initial one.")
        cell, electrons = np.asarray(system.cell, float), float(system.num_electrons)
        require_range(
            "initial_magnetisation", initial_magnetisation, -electrons, electrons, closed=True
        )
        if cutoff is None:
            cutoff = cutoff_of_shape(cell, system.shape) / 4
        self.system, self.temperature, self.xc = system, as_leaf(temperature), xc_functional(xc)
        if isinstance(xc, str):
            warn_if_made_for_another(system.pseudopotentials, xc)
        self.initial_magnetisation = as_leaf(initial_magnetisation)
        moment = 0.0 if self.moment is None or is_traced(self.moment) else abs(float(self.moment))
        filled = (electrons + moment) / 2
        # 12 get past the eightfold level that an fcc cell has at Γ.
        self.num_bands = max(math.ceil(1.6 * filled) + 6, 12) if num_bands is None else num_bands
        require_count("num_bands", self.num_bands, math.floor(filled) + 1 + SPARE_BANDS)
        # A sphere of half the grid's radius holds a fifteenth of its points.
        per_band = math.prod(system.shape) * (8 + math.prod(kpoints) * self.num_spins / 3)
        needed = 2 * system.dtype.itemsize * self.num_bands * per_band
        require_memory(f"The grid {system.shape}", needed, memory_limit, "Lower the cutoff")
        self.basis = Basis.below(float(cutoff), cell, system.shape, kpoints)  # pyright: ignore[reportArgumentType]
        if (waves := self.basis.present.sum(1).min()) < self.num_bands:
            raise ValueError(
                f"{self.num_bands} bands need more than {waves} plane waves. Raise the cutoff."
            )

    @property
    def moment(self) -> Real | None:
        fixed = self.system.magnetisation
        return self.initial_magnetisation if fixed is None else fixed

    @property
    def num_spins(self) -> int:
        return 1 if self.moment is None else 2

    def with_system(self, system: System) -> "Problem":
        """The same plane waves and settings for a moved or strained system, which may be traced."""
        if (system.shape, system.symbols) != (self.system.shape, self.system.symbols):
            raise ValueError("The new system must have the same grid and the same atoms.")
        return tree.replace(self, system=system)

    @eqx.filter_jit
    def prepare(self) -> "Prepared":
        problem = cast(self, self.system.dtype)
        return Prepared(problem, ions(problem.system))

    @property
    def y0(self) -> Field:
        """A starting density, from overlapping atoms."""
        return self.prepare().start()

    def evaluate(self, density: Field, args: Any = None) -> tuple[Field, Bands]:
        """F(ρ) and the `Bands`, to full accuracy; for `fixed_point` with `has_aux=True`."""
        return _evaluate(self, density)

    def __call__(self, density: Field, args: Any = None) -> Field:
        return self.evaluate(density)[0]


@eqx.filter_jit
def _evaluate(problem: Problem, density: Field) -> tuple[Field, Bands]:
    prepared = problem.prepare()
    residual, bands = prepared(density, prepared.blank(change=0.0))
    return density + residual, bands


class Prepared(eqx.Module):
    """A problem and its ions: the map in residual form, with a warm start."""

    problem: Problem
    ions: Ions

    def start(self) -> Field:
        system, moment = self.problem.system, self.problem.moment
        density = self.ions.overlapping_atoms(system.grid)
        if moment is None:
            return density
        polarisation = moment / system.num_electrons
        return jnp.stack([density * (1 + polarisation), density * (1 - polarisation)]) / 2

    def blank(self, change: float) -> Bands:
        """Bands to start from: smooth, seeded noise."""
        problem, grid = self.problem, self.problem.system.grid
        kinetic = problem.basis.kinetic(grid)
        rng = np.random.default_rng(0)
        noise = rng.normal(size=(problem.num_bands, kinetic.shape[1], 2)) @ np.array([1, 1j])
        orbitals = (
            jnp.asarray(noise, jnp.result_type(grid.dtype, 1j)) / (0.3 + kinetic[:, None]) ** 3
        )
        orbitals = jnp.broadcast_to(orbitals, (problem.num_spins, *orbitals.shape))
        zero, levels = jnp.zeros((), grid.dtype), jnp.zeros(orbitals.shape[:3], grid.dtype)
        mu = zero if problem.system.magnetisation is None else jnp.zeros(2, grid.dtype)
        ldos = jnp.zeros(grid.shape, grid.dtype)
        return Bands(
            zero, mu, levels, levels, ldos, jax.lax.stop_gradient(orbitals), zero + change, zero
        )

    def __call__(self, density: Field, previous: Bands) -> tuple[Field, Bands]:
        problem, system = self.problem, self.problem.system
        grid = system.grid
        expected = grid.shape if problem.num_spins == 1 else (2, *grid.shape)
        if density.shape != expected:
            raise ValueError(f"The density has shape {density.shape}; it must be {expected}.")

        def interaction(rho: Field) -> Scalar:
            total = Density(grid, rho)
            require_scalar_energy("`xc`", xc := problem.xc(total.with_core(self.ions.core)))
            return grid.quadratic_form({(0, 0): grid.coulomb}, total.rho) + xc

        energy, gradient = jax.value_and_grad(interaction)(density.astype(grid.dtype))
        potential = (gradient / grid.volume_element + self.ions.potential).reshape(-1, *grid.shape)
        electrons: Float[Array, " levels"] = jnp.asarray(system.num_electrons, grid.dtype)[None]
        if system.magnetisation is not None:
            electrons = (electrons + jnp.array([1, -1]) * system.magnetisation) / 2
        given = Conditions(potential, problem.basis.kinetic(grid), electrons, problem.temperature)  # pyright: ignore[reportArgumentType]
        # The eigensolver's error must stay well below the residual that the mixer works on.
        tol = jnp.clip(1e-4 * previous.change, epsilon(density) ** 0.7, 1e-4)
        ensemble, details = fill(
            given, problem.basis, *tree.stop_gradient((previous.orbitals, tol))
        )
        residual = ensemble.charges.reshape(expected) / grid.volume_element - density
        free_energy = ensemble.free_energy - tree.dot(gradient, density) + energy + self.ions.energy
        return residual, Bands(
            jnp.where(self.ions.valid, free_energy, jnp.nan),
            ensemble.fermi_levels.reshape(previous.fermi_level.shape),
            ensemble.levels,
            details.occupations,
            details.states / jax.lax.stop_gradient(grid.volume_element),
            details.orbitals,
            jax.lax.stop_gradient(tree.norm(residual)),
            details.error,
        )
