"""Starts with less symmetry, for a degenerate level that is partly filled.

Symmetry shares such a level's electrons out evenly, as in a spherical oxygen atom. That state is
self-consistent, but it may be a saddle point. With no symmetry at all the orbitals could turn at
almost no cost, which stalls a solve. So a subgroup holds them where the minima lie: along twofold
axes, or in a cubic group also along a threefold one (Öpik and Pryce, 1957).
"""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int

from ..core.algebra import tree
from ..core.outcome import Solution
from .evaluation import Bands
from .kpoints import Rotations
from .problem import Problem
from .symmetry import Operations, Stars

_ONE = np.eye(3, dtype=int)
_DEGENERATE = 1e-4  # Hartree
_PARTLY = 0.01  # of a band's electrons


def split_open_shells(
    problem: Problem, solution: Solution, cutoff: float
) -> Iterator[tuple[Problem, Float[np.ndarray, "*spins nx ny nz"]]]:
    """The problem in each subgroup, with a density in which those levels are filled band by band.

    There is none without such a level, or if a mesh of k-points spreads the levels into bands.
    """
    if problem.symmetry is None or not problem.basis.at_gamma:
        return
    if not any(_shells(solution.aux, spin) for spin in range(problem.num_spins)):
        return
    rotations = np.unique(problem.symmetry.operations.rotations, axis=0)
    for subgroup in (_twofold_subgroup(rotations), _trigonal_subgroup(rotations)):
        if len(subgroup) < len(rotations):
            operations = _restrict(problem.symmetry.operations, subgroup)
            stars = Stars.of(operations, problem.system, cutoff, problem.num_spins)
            symmetry = tree.replace(problem.symmetry, operations=operations, stars=stars)
            lower = tree.replace(problem, symmetry=symmetry)
            yield lower, solution.value + _refill(lower, solution.aux).reshape(solution.value.shape)


def _refill(problem: Problem, bands: Bands) -> Float[np.ndarray, "spins nx ny nz"]:
    """The change of the density if each open shell is filled one orbital after another."""
    # Any field with just the subgroup's symmetry sorts a level's orbitals by their representations.
    noise = np.random.default_rng(0).normal(size=(problem.num_spins, *problem.system.shape))
    change = np.zeros_like(noise)
    for spin, field in enumerate(np.asarray(problem.symmetric(jnp.asarray(noise)))):
        for shell in _shells(bands, spin):
            values = _values(problem, np.asarray(bands.orbitals[spin, 0, shell]))
            shifts, turn = np.linalg.eigh((values.conj() * field.ravel()) @ values.T)
            evenly = np.asarray(bands.occupations[spin, 0, shell])
            in_turn = np.clip(evenly.sum() - np.arange(len(shell)), 0, 1)
            # From the end that does not cut through a pair which is still degenerate.
            in_turn = max(in_turn, in_turn[::-1], key=lambda f: abs((f - evenly) @ shifts))
            change[spin] += ((in_turn - evenly) @ abs(turn.T @ values) ** 2).reshape(field.shape)
    return change * 2 / problem.num_spins / abs(np.linalg.det(problem.system.cell))


def _shells(bands: Bands, spin: int) -> list[Int[np.ndarray, " bands"]]:
    """The bands of each degenerate level that is partly filled."""
    levels, filled = (np.asarray(x[spin, 0]) for x in (bands.eigenvalues, bands.occupations))
    partly = np.flatnonzero((filled > _PARTLY) & (filled < 1 - _PARTLY))
    groups = np.split(partly, 1 + np.flatnonzero(np.diff(levels[partly]) > _DEGENERATE))
    return [group for group in groups if len(group) > 1]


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


def _values(
    problem: Problem, orbitals: Complex[np.ndarray, "bands waves"]
) -> Complex[np.ndarray, "bands points"]:
    """On the grid, with a mean square of one."""
    basis, present = problem.basis, np.asarray(problem.basis.present[0])
    spectra = np.zeros((len(orbitals), math.prod(basis.shape)), complex)
    spectra[:, basis.flat(basis.frequencies[0])[present]] = orbitals[:, present]
    values = np.fft.ifftn(spectra.reshape(-1, *basis.shape), axes=(1, 2, 3), norm="forward")
    return values.reshape(spectra.shape)
