"""A field may break the symmetry that a problem was built with. The symmetry is then lifted.

The field can be traced, so whether the symmetry holds is a flag, and no choice of shapes.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..core.algebra import cast, epsilon, tree
from ..core.loop import solver_jit
from ..core.scalars import Flag, is_traced
from .orbitals import Frame, sandwich
from .problem import Problem

ROUGH = 1e-4  # what an integration grid or a rounded geometry leaves between irreps


def check_symmetry(problem: Problem) -> Problem:
    """The problem, whose `irreps.hold` says whether its Hamiltonian keeps them.

    If they do not hold, their electrons cannot be fixed. Under a trace that gives a guess of NaN,
    which fails the solve.
    """
    irreps = problem.irreps
    if irreps is None or irreps.hold is not None:
        return problem
    frame = problem.frame()
    operator = getattr(problem.energy, "core", None)
    if operator is None:  # No operation of the group changes this density.
        uniform = jnp.eye(frame.size, dtype=problem.dtype) * frame.filling.mean(1)[:, None, None]
        operator = problem.energy.evaluate(frame.ao_density(uniform.astype(problem.dtype)))[1]
    given = operator, problem.symmetric_core, problem.overlap, problem.span
    hold = _is_symmetric(*tree.stop_gradient((frame, *cast(given, problem.dtype))))
    if not is_traced(hold) and not hold and irreps.any_fixed:
        raise ValueError(
            "The Hamiltonian breaks the symmetry, as a field across a mirror plane does, so the "
            "electrons of each irrep cannot be fixed. Build the problem with a symmetry that the "
            "field keeps, or with none."
        )
    if is_traced(hold) and irreps.any_fixed:
        problem = tree.replace(problem, guess=jnp.where(hold, problem.guess, jnp.nan))
    return tree.replace(problem, irreps=tree.replace(irreps, hold=hold))


@solver_jit
def _is_symmetric(frame: Frame, operator: Array, known: Any, overlap: Array, span: Array) -> Flag:
    """Whether `operator`, less the part that is `known` to be symmetric, couples no irreps."""

    def forbidden(matrix: Array) -> Array:
        assert frame.irreps is not None
        return jnp.abs(matrix - frame.irreps.within(matrix))

    # A rounded geometry shows in the overlap, and leaves as much of any symmetric operator.
    metric = sandwich(span, overlap)
    roughness = jnp.minimum(jnp.max(forbidden(metric)) / jnp.max(metric), ROUGH)
    change = sandwich(frame.basis, operator if known is None else operator - known)
    rounding = 100 * epsilon(change) * sandwich(jnp.abs(frame.basis), jnp.abs(operator))
    noise = rounding + (10 * roughness + 1e3 * epsilon(change)) * jnp.max(jnp.abs(change))
    return ~jnp.any(forbidden(change) > noise)
