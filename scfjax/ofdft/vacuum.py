"""Cells with vacuum: where to start, and how not to be silently wrong."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from ..core.algebra import tree
from ..core.outcome import RESULTS, Solution
from ..core.scalars import Flag, Real, Scalar
from ..planewave import System, ions
from ..planewave.grid import Field, TabulatedGrid, scale
from .functional import Problem

_BLUR = 2.5  # bohr; a bulk crystal blurred this much is uniform
_UNEVEN = 0.02  # the relative variance that about 2% of vacuum gives
_EMPTY_SHARE = 0.03  # of the cell; with less, its mean density is still that of the bulk
_PACKING_BLUR = 0.4  # of the mean distance between atoms; it evens out a crystal or a liquid
_DENSER = 1.12  # with the bulk this far above the mean, WGC99 is 5% off for the energy of a gap
_TAIL = 1e-3  # electrons/bohr³, below which a Gaussian falls far faster than a real density
_THINNER = 0.8  # two solids in contact differ less from their mean


def starting_point(problem: Problem) -> tuple[Field, Real]:
    """A φ, not normalised, and its FFTs. Emptying a vacuum from a uniform start is slow."""
    grid = TabulatedGrid(problem.grid)

    def atoms() -> Field:
        relative = problem.ions.overlapping_atoms(grid) / problem.mean_density
        return problem.uniform * jnp.sqrt(jnp.maximum(relative, 0) + 1e-8)

    uneven = _unevenness(problem) > _UNEVEN
    return jax.lax.cond(uneven, atoms, lambda: problem.uniform), uneven.astype(grid.dtype)


def moved_with_atoms(problem: Problem, phi: Field, old: System) -> Field:
    """The φ of an `old` geometry. Beside a vacuum, it grows and shrinks as overlapping atoms do.

    A surface that was left behind would be a worse start than those alone.
    """

    def moved() -> Field:
        both = (x.overlapping_atoms(problem.grid) for x in (ions(old), problem.ions))
        before, after = (jnp.maximum(density, 0) + _TAIL for density in both)
        return phi * jnp.sqrt(after / before)

    return jax.lax.cond(_unevenness(problem) > _UNEVEN, moved, lambda: phi)


def _unevenness(problem: Problem) -> Scalar:
    """The variance of the ions' blurred charge, over its squared mean. It takes no FFT."""
    grid, charges = problem.grid, problem.ions.charges
    power = (charges.real**2 + charges.imag**2) * jnp.exp(grid.q_squared * -(_BLUR**2))
    return grid.sum_over_waves(power) / charges[0, 0, 0].real ** 2 - 1


def lacks_reference(problem: Problem) -> tuple[Flag, Real]:
    """Whether the mean density is the functional's reference, despite vacuum; and the FFTs."""
    kinetic: Any = problem.terms["kinetic"]
    if not hasattr(kinetic, "reference_density") or kinetic.reference_density is not None:
        return jnp.array(False), 0.0
    return _has_vacuum(problem) | _has_gaps(problem), 2.0


def _has_vacuum(problem: Problem) -> Flag:
    """Whether much of the cell lies over three widths out in every atom's Gaussian footprint."""
    grid, footprints = problem.grid, problem.ions.footprints
    assert footprints is not None
    is_empty = grid.ifft(footprints) < math.exp(-(3**2) / 2) * grid.volume_element
    return jnp.mean(is_empty) > _EMPTY_SHARE


def _has_gaps(problem: Problem) -> Flag:
    """Whether gaps or voids, however narrow, pull the cell's mean well below the bulk's density.

    The bulk is the densest quarter of the cell. All is relative, so an expanded crystal has none.
    """
    grid, footprints = problem.grid, problem.ions.footprints
    assert footprints is not None
    width = _PACKING_BLUR * jnp.cbrt(grid.volume / problem.system.num_atoms)
    blur = jnp.exp(-grid.q_squared * (width**2 / 2)) * grid.size / footprints[0, 0, 0].real
    packing = grid.ifft(scale(blur, footprints))  # the room that the atoms take, over its mean
    return (jnp.mean(packing > _DENSER) > 1 / 4) & (jnp.min(packing) < _THINNER)


def suggest_reference(system: System, failed: Solution) -> str:
    if failed.result != RESULTS.needs_reference_density:
        return ""
    densest = _peak_density(tree.stop_gradient(system))
    return f" The densest part of this structure suggests {densest:.3g}."


@jax.jit
def _peak_density(system: System) -> Real:
    return jnp.max(ions(system).overlapping_atoms(system.grid, _BLUR))
