"""With point-group symmetry, whether the electrons are in the right irreps.

A state can obey the aufbau rule and still lie far above one with other occupations. Without the
symmetry it is then as a rule a saddle point, and the way down from there leads to those. So up to
four more descents follow the first:

0. Without the symmetry, from the first minimum. In an ordinary molecule it goes no lower.
1. If it did go lower: without the symmetry, from the guess.
2. With the symmetry, from the lower of those two ends, if that is below the best minimum.
3. The same from the other end.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.algebra import tree
from ...core.control import only_if
from ...core.loop import Run, solver_jit
from ...core.outcome import RESULTS
from ...core.scalars import Count, is_traced
from ..energies import Matrices
from ..problem import Problem

_DROP = 1e-5  # Hartree; less is only a turn along a flat mode


class _Progress(NamedTuple):
    best: Run  # the lowest with the symmetry; its counts are those of all descents
    ends: Float[Array, "2 spins orbitals orbitals"]  # of descents 0 and 1
    energies: Float[Array, "2"]  # of those; infinite if they have not run


def search_irreps(
    first: Run, problem: Problem, solver: Any, descend: Callable[[Problem, Any], Run]
) -> Run:
    """The lowest of `first` and the symmetric minima near the ends of descents without symmetry."""

    def visit(number: Any, progress: _Progress) -> _Progress:
        due, guess, hold = _plan(number, progress, problem.irreps, problem.guess)
        start = tree.replace(problem, guess=guess, irreps=tree.replace(problem.irreps, hold=hold))
        # Held near the guess, it would tend to the occupations that were just found wanting.
        unheld = tree.replace(solver, guess_shift=solver.guess_shift * (number != 1))

        def run() -> _Progress:
            return _record(number, progress, descend(start, unheld))

        return only_if(due, run, progress) if is_traced(due) else run() if due else progress

    point = first.state.best
    progress = _Progress(first, jnp.stack([point.density] * 2), jnp.full(2, jnp.inf, problem.dtype))
    if is_traced(first):  # so that the program holds the solver only once more
        return jax.lax.fori_loop(0, 4, visit, progress).best
    for number in np.arange(4):
        progress = visit(number, progress)
    return progress.best


@solver_jit
def _plan(number: Count, progress: _Progress, irreps: Any, guess: Matrices) -> tuple[Array, ...]:
    """Whether this descent is due, its start, and whether it keeps the symmetry."""
    state, end = progress.best.state, jnp.argsort(progress.energies)[jnp.maximum(number - 2, 0)]
    frame = state.frame.with_irreps(irreps)
    is_minimum = (state.status.result == RESULTS.converged) & state.memory.phases.stable
    is_lower = progress.energies[end] < state.best.energy - _DROP
    due = jnp.where(number == 0, is_minimum & irreps.hold, is_lower)
    symmetric = frame.density(frame.lowest_of(-progress.ends[end]))  # the natural orbitals
    start = frame.ao_density(jnp.where(number == 0, state.best.density, symmetric))
    return due, jnp.where(number == 1, guess, start), number >= 2


@solver_jit
def _record(number: Count, progress: _Progress, run: Run) -> _Progress:
    old, new = progress.best.state, run.state
    converged = new.status.result == RESULTS.converged
    is_best = (number >= 2) & converged & (new.best.energy < old.best.energy)
    counts = jax.tree.map(jnp.add, old.status.counts, new.status.counts)
    best = tree.branch(is_best, run, progress.best)
    return _Progress(
        eqx.tree_at(lambda run: run.state.status.counts, best, counts),
        progress.ends.at[number].set(new.best.density, mode="drop"),
        progress.energies.at[number].set(new.best.energy, mode="drop"),
    )
