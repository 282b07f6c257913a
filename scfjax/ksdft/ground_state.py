"""The self-consistent density of a Kohn-Sham problem."""

from typing import Any, Unpack

import jax.numpy as jnp

from .. import mixers
from ..core.algebra import tree
from ..core.checks import require_instance
from ..core.derivatives import LinearSolver, if_solved, known_value
from ..core.loop import (
    Options,
    SolveOptions,
    StopFlag,
    interruptible,
    solver_jit,
    with_solve_options,
)
from ..core.outcome import RESULTS, Solution, finish, first_result
from ..core.scalars import Scalar
from ..mixers.derivatives import differentiable
from ..mixers.fixed_point import as_mixer
from ..mixers.iteration import Iteration
from ..mixers.solve import solve as mix
from ..planewave.grid import Field
from .eigensolver import SPARE_BANDS
from .preconditioners import LDOS
from .problem import Bands, Prepared, Problem

_EMPTY = 1e-5  # the most that a spare band may be occupied


@with_solve_options(max_steps=100)
def solve(
    problem: Problem,
    mixer: mixers.AbstractMixer | None = None,
    y0: Field | None = None,
    **options: Unpack[SolveOptions],
) -> Solution:
    """Iterate the map to self-consistency. Each evaluation starts from the last one's orbitals.

    Args:
        problem: The Kohn-Sham map.
        mixer: The mixer. Default: `mixers.Auto(preconditioner=ksdft.LDOS(problem.system))`.
        y0: A starting density. Default: overlapping atoms.
        **options: The `SolveOptions`. `tol` bounds the 2-norm of F(ρ) - ρ over the grid points, and
            defaults to 1e-6, or 1e-3 in float32. `max_steps`, 100 by default, counts evaluations
            of the map.

    Returns:
        A `Solution` whose `value` is the density. Its `energy` is the free energy in Hartree, and
        its `aux` is the `Bands`.
    """
    require_instance("problem", problem, Problem, "ksdft.Problem(system)")
    checked = Options.checked(options, problem.system.dtype, (1e-6, 1e-3))
    mixer = None if mixer is None else as_mixer(mixer)
    return finish(_solve(problem, mixer, y0, checked), options.get("throw", True))


@interruptible(solver_jit)
def _solve(
    problem: Problem,
    mixer: mixers.AbstractMixer | None,
    y0: Field | None,
    options: Options,
    stop: StopFlag,
) -> Solution:
    prepared = options.adjoint.guard(problem).prepare()
    if mixer is None:
        mixer = mixers.Auto(preconditioner=LDOS(prepared.problem.system))
    y0 = prepared.start() if y0 is None else jnp.asarray(y0, problem.system.dtype)
    blank = prepared.blank(1.0)
    iteration = Iteration(prepared, mixer.for_map(), y0, blank, options.tol, of_map=False)
    solution = mix(iteration, options, stop)
    density, bands = solution.value, solution.aux
    result = first_result(
        (~prepared.ions.valid, RESULTS.invalid_problem),
        (jnp.max(bands.occupations[..., -SPARE_BANDS:]) > _EMPTY, RESULTS.too_few_bands),
        (solution.converged & (bands.eigensolver_error > options.tol), RESULTS.stalled),
        otherwise=solution.result,
    )
    solution, outputs = tree.replace(solution, result=result), (bands.free_energy, density, bands)
    if options.implicit:
        found, linear = (iteration, density, bands), options.linear_solver(solution)
        outputs = if_solved(outputs, _differentiable, problem, found, linear)
    energy, density, bands = outputs
    properties = solution.properties | {"energy": energy, "density": density, "aux": bands}
    return tree.replace(solution, value=density, properties=properties)


def _differentiable(
    problem: Problem, found: Any, solver: LinearSolver
) -> tuple[Scalar, Field, Bands]:
    iteration, density, fixed = found
    iteration = tree.replace(iteration, evaluate=problem.prepare())
    # The Fermi level gives every input the same charge, so the fixed point is isolated.
    density, bands = differentiable(iteration, density, fixed, solver, 0, isolated=True)
    params = iteration.evaluate, fixed
    energy = known_value(fixed.free_energy, _free_energy, density, params, stationary=True)
    return energy, density, bands


def _free_energy(density: Field, params: tuple[Prepared, Bands]) -> Scalar:
    return params[0](density, params[1])[1].free_energy
