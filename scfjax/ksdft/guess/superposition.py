"""A first density and first orbitals, from overlapping atoms."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Complex

from ...core.algebra import cast, divide, matmul, tree
from ...core.devices import on_every
from ...core.loop import solver_jit
from ...planewave import NormConserving, System
from ...planewave.grid import Field, scale
from ...planewave.ions.potential import ATOM_WIDTH
from ...planewave.ions.structure_factor import exact_structure_factor
from ...planewave.pseudopotentials.norm_conserving import interpolate_form_factors
from ..basis.kpoint_loops import spread
from ..basis.plane_waves import Basis
from ..hamiltonian.harmonics import solid_harmonics
from ..hamiltonian.projectors import phases
from .form_factors import Atom, solved_atom
from .free_atom import SHELLS

if TYPE_CHECKING:
    from ..problem import Problem

_NOISE = 0.05  # beside an atomic orbital, so that no symmetry is missing from the start
_NEAR = 0.2  # Hartree, about the width of a band
FreeAtoms = dict[str, Atom]


def free_atoms(problem: "Problem") -> FreeAtoms:
    """Of each norm-conserving species. A local potential gets a Gaussian, and noise for bands."""
    system = problem.system
    kinds = {n: p for n, p in system.pseudopotentials.items() if isinstance(p, NormConserving)}
    if not kinds:
        return {}
    # It only selects among the atom's functions, so its slope is zero.
    cutoff = _cutoff(*tree.stop_gradient((system, problem.basis)))
    return {name: solved_atom(potential, cutoff, problem.xc) for name, potential in kinds.items()}


@solver_jit
def _cutoff(system: System, basis: Basis) -> Array:
    return jnp.max(basis.kinetic(system.grid) * basis.present).astype(system.dtype)


@solver_jit
def first_density(problem: "Problem", atoms: FreeAtoms) -> Field:
    problem = cast(problem, problem.system.dtype)
    system, grid, moments = problem.system, problem.system.grid, problem.moments
    fractional = matmul(system.positions, grid.reciprocal.T) / (2 * jnp.pi)
    total, spin = [], []
    for name, members in system.members.items():
        if name in atoms:
            forms = interpolate_form_factors(
                jnp.stack([atoms[name].density, atoms[name].spin]), grid.q_squared
            )
        else:
            gaussian = jnp.exp(-grid.q_squared * (ATOM_WIDTH**2 / 2))
            forms = system.pseudopotentials[name].valence * gaussian, gaussian
        total.append(scale(forms[0], exact_structure_factor(grid, fractional[members])))
        if moments is not None:
            factor = exact_structure_factor(grid, fractional[members], moments[members])
            spin.append(scale(forms[1], factor))
    filling = system.num_electrons / system.ionic_charge
    density = grid.ifft(tree.total(total)) * (filling / grid.volume_element)
    if moments is None:
        return density
    magnetisation = grid.ifft(tree.total(spin)) / grid.volume_element
    magnetisation = jnp.clip(magnetisation, -abs(density), abs(density))
    return jnp.stack([density + magnetisation, density - magnetisation]) / 2


@solver_jit
def first_orbitals(problem: "Problem", atoms: FreeAtoms) -> Complex[Array, "spins k bands waves"]:
    """The lowest atomic orbitals, with smooth, seeded noise."""
    problem, atoms = tree.stop_gradient((cast(problem, problem.system.dtype), atoms))
    system, count = problem.system, problem.num_bands
    noise = jax.random.normal(
        jax.random.key(0), (2, count, problem.basis.present.shape[1]), system.dtype
    )

    def at_point(point: Basis) -> Array:
        smooth = point.present / (0.3 + point.kinetic(system.grid)) ** 3
        orbitals = _normalised(jax.lax.complex(*noise) * smooth)
        if not atoms:
            return orbitals
        atomic = _normalised(_atomic_orbitals(system, atoms, point, count))
        return jnp.concatenate([atomic + _NOISE * orbitals[: len(atomic)], orbitals[len(atomic) :]])

    orbitals = problem.basis.sweep(count, 0, system.dtype).over_k(at_point, problem.basis)
    return jnp.broadcast_to(orbitals, (problem.num_spins, *orbitals.shape))


@solver_jit
def on_devices(devices: Mesh, density: Field, orbitals: Array) -> tuple[Field, Array]:
    """Placed alike wherever they come from, so that a warm start needs no program of its own."""
    return on_every(devices, density), spread(devices, orbitals)


def _atomic_orbitals(system: System, atoms: FreeAtoms, point: Basis, count: int) -> Array:
    """Up to `count` of the lowest, among every atom, shell and m, with the next ones stirred in."""
    labels: Any = [  # the atom, and the rows of `radial` and `angular`
        (atom, len(SHELLS) * kind + shell, degree**2 + m)
        for m in range(2 * max(SHELLS) + 1)
        for kind, name in enumerate(atoms)
        for atom in system.members[name]
        for shell, degree in enumerate(SHELLS)
        if m <= 2 * degree
    ]
    labels, vectors = jnp.asarray(np.array(labels)), point.vectors(system.grid)
    levels = jnp.concatenate([atom.levels for atom in atoms.values()])
    site, shell, harmonic = labels[jnp.argsort(levels[labels[:, 1]])[: 2 * count]].T
    tables = jnp.concatenate([atom.orbitals for atom in atoms.values()])
    radial = interpolate_form_factors(tables, jnp.sum(vectors**2, -1))
    angular = jnp.concatenate(solid_harmonics(max(SHELLS), vectors))
    orbitals = _normalised(radial[shell] * angular[harmonic] * phases(system, point)[site])
    return orbitals[:count] + matmul(_stirring(levels[shell], count), orbitals[count:])


def _stirring(levels: Array, count: int) -> Array:
    """Seeded shares of the orbitals past `count`, for each earlier one of about their level.

    A shell that is cut short would leave out whole states, which the eigensolver finds only late.
    """
    near = jnp.exp(-(((levels[:count, None] - levels[count:]) / _NEAR) ** 2))
    shares = near * jax.random.normal(jax.random.key(1), near.shape, levels.dtype)
    return shares / jnp.sqrt(1 + jnp.sum(near**2, axis=1, keepdims=True))


def _normalised(orbitals: Array) -> Array:
    return orbitals * divide(1, jnp.linalg.norm(orbitals, axis=1, keepdims=True))
