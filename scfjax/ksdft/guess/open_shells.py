"""Starts with less symmetry, for a degenerate level that is partly filled.

Symmetry shares such a level's electrons out evenly, as in a spherical oxygen atom. That state is
self-consistent, but it may be a saddle point. With no symmetry at all the orbitals could turn at
almost no cost, which stalls a solve. So a subgroup holds them where the minima lie: along twofold
axes, or in a cubic group also along a threefold one (Öpik and Pryce, 1957).
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...core.algebra import tree
from ...core.loop import solver_jit
from ...core.outcome import Solution
from ..bands.output import Bands
from ..basis.kpoints import KMesh, Rotations
from ..basis.orbitals import split
from ..basis.plane_waves import Basis, Transform
from ..basis.symmetry import Operations
from ..model import M, Model

Shell = Int[np.ndarray, " bands"]

_ONE = np.eye(3, dtype=int)
_DEGENERATE = 1e-4  # Hartree
_NARROW = 0.04  # Hartree; in a wider band, hopping outweighs what filling one orbital gains
_PARTLY = 0.01  # of a band's electrons


def split_open_shells(
    problem: M, solution: Solution, mesh: KMesh, cutoff: float
) -> Iterator[tuple[M, Float[np.ndarray, "*spins nx ny nz"]]]:
    """The problem in each subgroup, with a density in which those levels are filled band by band.

    There is none without such a level, or if it spreads into wide bands over the k-points.
    """
    bands, devices = solution.aux, problem.basis.devices
    shells = [_shells(problem, bands, spin) for spin in range(problem.num_spins)]
    if problem.symmetry is None or not any(shells):
        return
    rotations = np.unique(problem.symmetry.operations.rotations, axis=0)
    for subgroup in (_twofold_subgroup(rotations), _trigonal_subgroup(rotations)):
        if len(subgroup) < len(rotations):
            operations = _restrict(problem.symmetry.operations, subgroup)
            basis, symmetry = problem.irreducible_basis(operations, mesh, cutoff, devices)
            lower = tree.replace(problem, symmetry=symmetry)
            density = solution.value + _refill(lower, bands, shells).reshape(solution.value.shape)
            is_same = np.array_equal(basis.kpoints, problem.basis.kpoints)
            yield lower if is_same else tree.replace(lower, basis=basis), density


def _refill(
    problem: Model, bands: Bands, shells: list[list[Shell]]
) -> Float[np.ndarray, "spins nx ny nz"]:
    """The change of the density if each open shell is filled one orbital after another.

    A narrow band has the same orbitals at every k-point, so those at the first stand for all.
    """
    # Any field with just the subgroup's symmetry sorts a level's orbitals by their representations.
    noise = np.random.default_rng(0).normal(size=(problem.num_spins, *problem.system.shape))
    change = np.zeros_like(noise)
    for spin, field in enumerate(np.asarray(problem.symmetrise(jnp.asarray(noise)))):
        for shell in shells[spin]:
            values = np.asarray(_values(problem.basis, bands.orbitals[spin, 0, shell]))
            shifts, turn = np.linalg.eigh((values.conj() * field.ravel()) @ values.T)
            electrons = np.sum(problem.basis.weights @ bands.occupations[spin][:, shell])
            evenly = electrons / len(shell)
            in_turn = np.clip(electrons - np.arange(len(shell)), 0, 1)
            # From the end that does not cut through a pair which is still degenerate.
            in_turn = max(in_turn, in_turn[::-1], key=lambda f: abs((f - evenly) @ shifts))
            change[spin] += ((in_turn - evenly) @ abs(turn.T @ values) ** 2).reshape(field.shape)
    return change * 2 / problem.num_spins / abs(np.linalg.det(problem.system.cell))


def _shells(problem: Model, bands: Bands, spin: int) -> list[Shell]:
    """The bands of each level that is partly filled, narrow, and degenerate within its width."""
    levels, weights = np.asarray(bands.eigenvalues[spin]), np.asarray(problem.basis.weights)
    filled = weights @ np.asarray(bands.occupations[spin])
    partly = np.flatnonzero((filled > _PARTLY) & (filled < 1 - _PARTLY))
    gaps = levels[:, partly[1:]].min(0) - levels[:, partly[:-1]].max(0)
    groups = np.split(partly, 1 + np.flatnonzero(gaps > _DEGENERATE))
    return [group for group in groups if len(group) > 1 and np.ptp(levels[:, group]) < _NARROW]


def _twofold_subgroup(rotations: Rotations) -> Rotations:
    """Commuting half turns and mirrors, along the cell's axes if may be. They split every level."""
    chosen = _ONE[None]
    for new in sorted(rotations, key=np.count_nonzero):
        if np.all(new @ new == _ONE) and np.all(new @ chosen == chosen @ new):
            chosen = np.unique(np.concatenate([chosen, new @ chosen]), axis=0)
    return chosen


def _trigonal_subgroup(rotations: Rotations) -> Rotations:
    """Those that keep one threefold axis; all of them if there is none."""
    for turn in rotations:
        if np.trace(turn) == 0 and np.linalg.det(turn) > 0:
            images = rotations @ turn, rotations @ turn @ turn
            return rotations[np.all(images == turn @ rotations, axis=(2, 3)).any(0)]
    return rotations


def _restrict(operations: Operations, subgroup: Rotations) -> Operations:
    """They are repeated up to the old number, so that the compiled solve serves again."""
    rotations = np.asarray(operations.rotations)
    kept = np.flatnonzero(np.all(rotations[:, None] == subgroup, axis=(2, 3)).any(1))
    return jax.tree.map(lambda x: x[np.resize(kept, len(rotations))], operations)


@solver_jit
def _values(basis: Basis, orbitals: Array) -> Complex[Array, "bands points"]:
    """On the grid at the first k-point, with a mean square of one."""
    transform = Transform(jax.tree.map(lambda x: x[0], basis))
    return jax.vmap(transform.to_grid)(split(orbitals)).reshape(len(orbitals), -1)
