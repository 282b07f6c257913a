"""More bands for a solve that took too few, and for accurate levels."""

import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...core.algebra import tree
from ...core.outcome import Solution
from ...planewave.grid import Field
from ..basis.orbitals import Levels
from .eigensolver import SPARE_BANDS

if TYPE_CHECKING:
    from ..problem import Problem


def with_bands_of(problem: "Problem", orbitals: Array) -> "Problem":
    """An earlier solve may have added some."""
    bands = max(problem.num_bands, orbitals.shape[-2])
    return problem if problem.room is None else tree.replace(problem, num_bands=bands)


def with_more_bands(problem: "Problem") -> "Problem | None":
    """Half as many again, if the basis has them. It raises if they do not fit the memory."""
    assert problem.room is not None
    points, waves = problem.basis.present.shape
    bands = min(math.ceil(1.5 * problem.num_bands), problem.basis.fewest)
    if bands <= problem.num_bands:
        return None
    problem.require_room(bands, points, waves, problem.room, problem.basis.devices)
    return tree.replace(problem, num_bands=bands)


def accurate_levels(problem: "Problem", density: Field) -> Levels:
    """Of every band. The highest converge slowly, so spare ones are put above them."""
    bands = min(problem.num_bands + SPARE_BANDS, problem.basis.fewest)
    levels = tree.replace(problem, num_bands=bands).evaluate(density)[1].eigenvalues
    return levels[..., : problem.num_bands]


def in_sequence(first: Solution, then: Solution) -> Solution:
    """The later solution, with the steps of both in its counts and its history."""
    steps = int(first.stats["num_steps"])
    history = jax.tree.map(
        lambda a, b: jnp.concatenate([a[:steps], b]), first.history, then.history
    )
    stats = jax.tree.map(jnp.add, first.stats, then.stats)
    return tree.replace(then, history=history, stats=stats)
