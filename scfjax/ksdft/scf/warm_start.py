"""A start from the solution of a nearby problem, which JAX can trace."""

from typing import Any

import jax.numpy as jnp

from ...core.algebra import matmul, tree
from ...core.loop import solver_jit
from ...core.outcome import Solution
from ...core.scalars import Flag
from ...planewave import System
from ...planewave.extrapolation import moves_and_strain
from ...planewave.grid import Field
from ..basis.orbitals import Coefficients
from ..problem import Problem

Start = tuple[Field, Coefficients]
_NEAR = 1.0  # bohr; after a longer move the free atoms are the better start
_STRAIN = 0.1


def start_from(earlier: Solution, problem: Problem, fresh: Start, is_default: bool) -> Start:
    """The earlier density and orbitals, or the `fresh` ones after a jump or a failure.

    The default start moves with the atoms, and what the solve added to it stays (Alfè, 1999).
    `is_default` says that the fresh density is that start already.
    """
    old = earlier.properties.get("problem")
    if not isinstance(old, Problem):
        raise TypeError(
            "`warm_start` must be a Solution of `ksdft.solve`. To take one from a file, load it "
            "with `like`, or pass its `value` as `y0`."
        )
    if earlier.value.shape != fresh[0].shape:
        raise ValueError(
            f"`warm_start` must be a Solution of `ksdft.solve` with a density of shape "
            f"{fresh[0].shape}; its value has shape {earlier.value.shape}. After `relax`, pass its "
            "`density` as `y0`."
        )
    if old.system.symbols != problem.system.symbols:
        raise ValueError("`warm_start` is the solution for other atoms.")
    found = earlier.value, earlier.aux.orbitals, earlier.converged
    now = fresh[0] if is_default else problem.y0
    return _carry_over(*tree.stop_gradient((old, problem, old.y0, now, found)), fresh)


@solver_jit
def _carry_over(
    old: Problem, new: Problem, before: Field, now: Field, found: Any, fresh: Start
) -> Start:
    density, orbitals, converged = found
    serves = converged & _is_near(old.system, new.system)
    moved = now + (density - before) * old.system.grid.volume / new.system.grid.volume
    density = jnp.where(serves, moved.astype(fresh[0].dtype), fresh[0])
    if orbitals.shape != fresh[1].shape:
        return density, fresh[1]
    for name in ("kpoints", "frequencies", "present"):
        serves &= jnp.array_equal(getattr(old.basis, name), getattr(new.basis, name))
    return density, jnp.where(serves, orbitals.astype(fresh[1].dtype), fresh[1])


def _is_near(old: System, new: System) -> Flag:
    """An atom that was wrapped back into the cell has not moved."""
    moves, strain = moves_and_strain(old, new)
    lengths = jnp.linalg.norm(matmul(moves, new.cell), axis=1)
    return (lengths.max() < _NEAR) & (abs(strain).max() < _STRAIN)
