"""The relaxed structure of a Kohn-Sham problem."""

from collections.abc import Sequence
from typing import Any, Unpack

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import ArrayLike

from ... import mixers
from ...core.algebra import tree
from ...core.checks import require_instance
from ...core.devices import require_unshared
from ...core.loop import Options, SolveOptions, is_transformed, with_solve_options
from ...core.outcome import finish
from ...core.scalars import Real, is_traced
from ...mixers.fixed_point import as_mixer
from ...planewave.relaxation.freedom import Freedom
from ...planewave.relaxation.geometry import Geometry
from ...planewave.relaxation.solve import (
    Relaxation,
    Relaxed,
    advise_new_grid,
    options_of,
    with_system,
)
from ..bands.band_count import with_bands_of
from ..basis.symmetry import Operations
from ..guess.start import complete_start
from ..guess.superposition import free_atoms
from ..problem import Problem
from ..scf.more_bands import with_enough_bands
from .msr1a import MSR1a, Together
from .nested import Nested


@with_solve_options(max_steps=300)
def relax(
    problem: Problem,
    mixer: mixers.AbstractMixer | MSR1a | None = None,
    *,
    fixed: Sequence[int] | ArrayLike | None = None,
    cell: bool | Sequence[bool] | ArrayLike = False,
    pressure: Real | None = None,
    **options: Unpack[SolveOptions],
) -> Relaxed:
    """Move the atoms, and the cell if asked, to the nearest minimum of the free energy.

    Bands are added as in `solve`. The solution's `problem` is that of the relaxed structure.

    Args:
        problem: With the atoms at their start. Its plane waves, its k-points and any symmetry stay.
        mixer: For the density, as in `solve`. Or an `MSR1a`, which moves the atoms too.
        fixed: Atoms that keep their place in the cell: their indices, or a boolean for each atom
            or each Cartesian coordinate.
        cell: Whether it relaxes. Three booleans free only those of the axes x, y and z, and 3×3
            choose among the entries of the strain.
        pressure: On the cell, in Hartree/bohr³.
        **options: The `SolveOptions`. `tol` bounds the largest force in Hartree/bohr, and defaults
            to 1e-4, or 1e-3 in float32. `max_steps`, 300 by default, counts SCF iterations.
    """
    require_instance("problem", problem, Problem, "ksdft.Problem(system)")
    problem.system.require_single()
    require_unshared(problem.basis.devices)
    checked = options_of(options, problem.system)
    method, mixer = (
        (Together, mixer.mixer) if isinstance(mixer, MSR1a) else (Nested, as_mixer(mixer))
    )
    is_uniform = problem.potential is None
    freedom = Freedom.of(problem.system, fixed, cell, pressure, holds_centre=is_uniform)
    problem, freedom = _with_common_symmetry(
        problem, freedom, fixed is not None or np.ndim(cell) > 0
    )
    for state in (checked.stored, checked.warm):
        if state is not None and "bands" in state.get("electrons", ()):
            problem = with_bands_of(problem, state["electrons"]["bands"]["orbitals"])
    may_add_bands = not (problem.has_fixed_bands or is_transformed())

    def iterate(problem: Problem, start: Geometry, orbitals: Any, options: Options) -> Relaxed:
        there = tree.stop_gradient(tree.replace(problem, system=start.on(problem.system)))
        first = free_atoms(there), start, *complete_start(there, None, orbitals)
        parts = problem.system, freedom, problem, mixer, *first, np.array(may_add_bands)
        return Relaxation(eqx.Partial(method, *parts)).run(options)

    def go_on(problem: Problem, found: Relaxed, options: Options) -> Relaxed:
        state = found.state
        return iterate(problem, state.point.geometry, state.electrons.bands.orbitals, options)

    found = iterate(problem, freedom.origin, None, checked)
    if may_add_bands:
        problem, found = with_enough_bands(problem, found, checked, go_on)
    found = with_system(found, problem.system)
    found = Relaxed.of(found, problem=tree.replace(problem, system=found.system))
    return finish(found, options.get("throw", True), advise_new_grid)


def _with_common_symmetry(
    problem: Problem, freedom: Freedom, is_constrained: bool
) -> tuple[Problem, Freedom]:
    """The problem's symmetry is dropped unless the constraints are known to have it."""
    if problem.symmetry is None:
        return problem, freedom
    operations, cell = problem.symmetry.operations, problem.system.cell
    if is_constrained and not _are_symmetric(freedom.free, operations, cell):
        return problem.unfolded(), freedom
    symmetrise = Partial(Operations.symmetrise_change, operations)
    return problem, tree.replace(freedom, symmetrise=symmetrise)


def _are_symmetric(free: Any, operations: Operations, cell: Any) -> bool:
    """Whether the symmetric part of an allowed change is allowed too."""
    if is_traced((free, operations, cell)):
        return False
    with jax.ensure_compile_time_eval():
        change = free * np.random.default_rng(0).uniform(1, 2, free.shape)
        return bool(abs(~free * operations.symmetrise_change(cell, change)).max() < 1e-4)
