"""A first density and first orbitals, from overlapping atoms."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.algebra import cast, divide, matmul, tree
from ...core.loop import solver_jit
from ...planewave import NormConserving, System
from ...planewave.grid import Field, scale
from ...planewave.ions.potential import ATOM_WIDTH
from ...planewave.ions.structure_factor import exact_structure_factor
from ...planewave.pseudopotentials.norm_conserving import interpolate_form_factors
from ..basis.orbitals import Coefficients
from ..basis.plane_waves import Basis
from ..hamiltonian.harmonics import solid_harmonics
from ..hamiltonian.projectors import phases
from ..model import Model
from .form_factors import Atom, atomic_form_factors
from .free_atom import SHELLS

_NOISE = 0.05  # beside an atomic orbital, so that no symmetry is missing from the start
_THIN = 1e-4  # electrons/bohr³, below which the free atoms' density is mostly ripples
_NEAR = 0.2  # Hartree, about the width of a band
FreeAtoms = dict[str, Atom]


def free_atoms(model: Model) -> FreeAtoms:
    """Of each norm-conserving species. A local potential gets a Gaussian, and noise for bands."""
    system = model.system
    kinds = {n: p for n, p in system.pseudopotentials.items() if isinstance(p, NormConserving)}
    if not kinds:
        return {}
    # It only selects among the atom's functions, so its slope is zero.
    cutoff = _cutoff(*tree.stop_gradient((system, model.basis)))
    return {
        name: atomic_form_factors(potential, cutoff, model.xc) for name, potential in kinds.items()
    }


@solver_jit
def _cutoff(system: System, basis: Basis) -> Array:
    return jnp.max(basis.kinetic(system.grid) * basis.present).astype(system.dtype)


def overlapping_atoms(problem: Model) -> Field:
    """The sum of the free atoms' densities: a start with nothing learned in it."""
    return initial_density(problem, free_atoms(problem))


@solver_jit
def initial_density(model: Model, atoms: FreeAtoms) -> Field:
    model = cast(model, model.system.dtype)
    system, grid = model.system, model.system.grid
    density = _superpose(system, atoms, "density", jnp.ones(len(system.positions), grid.dtype))
    density *= system.num_electrons / grid.integrate(density)  # exactly: Kerker's step keeps it
    if model.moments is None:
        return density
    magnetisation = _superpose(system, atoms, "spin", model.moments)
    magnetisation = jnp.clip(magnetisation, -abs(density), abs(density))
    return jnp.stack([density + magnetisation, density - magnetisation]) / 2


def hirshfeld_moments(system: System, atoms: FreeAtoms, density: Field) -> Float[Array, " atoms"]:
    """At each point, the atoms share the magnetisation as their free densities share the sum."""
    ones = jnp.ones(len(system.positions), density.dtype)
    total, shares = jax.vjp(lambda weights: _superpose(system, atoms, "density", weights), ones)
    polarisation = (density[0] - density[1]) / jnp.hypot(total, _THIN)
    return shares(polarisation * system.grid.volume_element)[0]


def _superpose(system: System, atoms: FreeAtoms, table: str, weights: Array) -> Field:
    """The weighted sum of the atoms' `"density"`, or of their `"spin"` for a moment of one."""
    grid, spectra = system.grid, []
    fractional = matmul(system.positions, grid.reciprocal.T) / (2 * jnp.pi)
    for name, sites in system.sites.items():
        if name in atoms:
            form = interpolate_form_factors(getattr(atoms[name], table)[None], grid.q_squared)[0]
        else:
            charge = system.pseudopotentials[name].valence if table == "density" else 1
            form = charge * jnp.exp(-grid.q_squared * (ATOM_WIDTH**2 / 2))
        own = weights[sites.atoms] * sites.present
        spectra.append(scale(form, exact_structure_factor(grid, fractional[sites.atoms], own)))
    return grid.ifft(tree.total(spectra)) / grid.volume_element


def shell_densities(system: System, atoms: FreeAtoms) -> Float[Array, "6 nx ny nz"]:
    """The sum over the atoms of each of their `parts`."""
    grid, spectra = system.grid, []
    fractional = matmul(system.positions, grid.reciprocal.T) / (2 * jnp.pi)
    for name, sites in system.sites.items():
        own, weights = fractional[sites.atoms], jnp.asarray(sites.present, grid.dtype)
        forms = interpolate_form_factors(atoms[name].parts, grid.q_squared)
        spectra.append(scale(forms, exact_structure_factor(grid, own, weights)))
    return grid.ifft(tree.total(spectra)) / grid.volume_element


@solver_jit
def initial_orbitals(model: Model, atoms: FreeAtoms) -> Coefficients:
    """The lowest atomic orbitals, with smooth, seeded noise."""
    model, atoms = tree.stop_gradient((cast(model, model.system.dtype), atoms))
    system, count = model.system, model.num_bands
    noise = jax.random.normal(
        jax.random.key(0), (2, count, model.basis.present.shape[1]), system.dtype
    )

    def at_point(point: Basis) -> Array:
        smooth = point.present / (0.3 + point.kinetic(system.grid)) ** 3
        # A padded problem may have more bands than plane waves. The rest lie in the padding.
        is_high = 2 * jnp.arange(count)[:, None] >= point.present.sum()
        single_waves = jnp.eye(count, len(smooth), dtype=system.dtype)
        orbitals = jnp.where(is_high, single_waves, _normalise(jax.lax.complex(*noise) * smooth))
        if not atoms:
            return orbitals
        atomic = _normalise(_atomic_orbitals(system, atoms, point, count))
        return jnp.concatenate([atomic + _NOISE * orbitals[: len(atomic)], orbitals[len(atomic) :]])

    orbitals = model.basis.loop(count, 0, system.dtype).over_k(at_point, model.basis)
    return jnp.broadcast_to(orbitals, (model.num_spins, *orbitals.shape))


def _atomic_orbitals(system: System, atoms: FreeAtoms, point: Basis, count: int) -> Array:
    """Up to `count` of the lowest, among every atom, shell and m, with shares of the next ones."""
    sites = [system.sites[name] for name in atoms]
    owners = jnp.concatenate([own.atoms for own in sites])
    present = jnp.concatenate([own.present for own in sites])
    kinds = [kind for kind, own in enumerate(sites) for _ in range(len(own.atoms))]
    labels: Any = [  # the site, and the rows of `radial` and `angular`
        (site, len(SHELLS) * kind + shell, degree**2 + m)
        for m in range(2 * max(SHELLS) + 1)
        for site, kind in enumerate(kinds)
        for shell, degree in enumerate(SHELLS)
        if m <= 2 * degree
    ]
    labels, vectors = jnp.asarray(np.array(labels)), point.vectors(system.grid)
    levels = jnp.concatenate([atom.levels for atom in atoms.values()])
    order = jnp.argsort(jnp.where(present[labels[:, 0]], levels[labels[:, 1]], jnp.inf))
    site, shell, harmonic = labels[order[: 2 * count]].T
    tables = jnp.concatenate([atom.orbitals for atom in atoms.values()])
    radial = interpolate_form_factors(tables, jnp.sum(vectors**2, -1))
    angular = jnp.concatenate(solid_harmonics(max(SHELLS), vectors))
    shifts = phases(system, point)[owners[site]] * present[site, None]
    orbitals = _normalise(radial[shell] * angular[harmonic] * shifts)
    return orbitals[:count] + matmul(_admixture(levels[shell], count), orbitals[count:])


def _admixture(levels: Array, count: int) -> Array:
    """Seeded shares of the orbitals past `count`, for each earlier one of about their level.

    A shell that is cut short would leave out whole states, which the eigensolver finds only late.
    """
    near = jnp.exp(-(((levels[:count, None] - levels[count:]) / _NEAR) ** 2))
    shares = near * jax.random.normal(jax.random.key(1), near.shape, levels.dtype)
    return shares / jnp.sqrt(1 + jnp.sum(near**2, axis=1, keepdims=True))


def _normalise(orbitals: Array) -> Array:
    return orbitals * divide(1, jnp.linalg.norm(orbitals, axis=1, keepdims=True))
