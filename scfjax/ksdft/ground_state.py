"""The self-consistent density of a Kohn-Sham problem."""

from typing import Any

import jax.numpy as jnp

from .. import mixers
from ..core.algebra import default_tolerance, tree
from ..core.checks import require_instance
from ..core.derivatives import AbstractAdjoint, Implicit, known_value
from ..core.loop import Progress, check_options, solver_jit
from ..core.outcome import RESULTS, Solution, finish, first_result
from ..core.storage import unfinished_state
from ..core.types import Real, Scalar
from ..mixers import iteration
from ..mixers.fixed_point import as_mixer
from ..planewave.grid import Field
from .eigensolver import SPARE_BANDS
from .preconditioners import LDOS
from .problem import Bands, Prepared, Problem

_EMPTY = 1e-5  # the most that a spare band may be occupied


def solve(
    problem: Problem,
    mixer: mixers.AbstractMixer | None = None,
    y0: Field | None = None,
    *,
    tol: Real | None = None,
    max_steps: int = 100,
    resume: Solution | None = None,
    adjoint: AbstractAdjoint = Implicit(),
    throw: bool = True,
    progress: Progress = False,
) -> Solution:
    """Iterate the map to self-consistency. Each evaluation starts from the last one's orbitals.

    Args:
        problem: The Kohn-Sham map.
        mixer: The mixer. Default: `mixers.Auto(preconditioner=ksdft.LDOS(problem.system))`.
        y0: A starting density. Default: overlapping atoms.
        tol: Stop when the 2-norm of F(ρ) - ρ over the grid points is this small. Default: 1e-6,
            or 1e-3 in float32.
        max_steps: The limit on evaluations of the map.
        resume: A `Solution` of the same problem and solver that ran out of steps, to go on from.
        adjoint: How to differentiate the solve.
        throw: Raise on failure. Otherwise see the solution's `result`.
        progress: True to print each step, or a function that takes each step's numbers.

    Returns:
        A `Solution` whose `value` is the density. Its `energy` is the free energy in Hartree, and
        its `aux` is the `Bands`.
    """
    require_instance("problem", problem, Problem, "ksdft.Problem(system)")
    check_options(max_steps, adjoint)
    bound = default_tolerance(tol, problem.system.dtype, 1e-6, 1e-3)
    mixer = None if mixer is None else as_mixer(mixer)
    options = bound, adjoint, max_steps, progress, unfinished_state(resume)
    return finish(_solve(problem, mixer, y0, *options), throw)


@solver_jit
def _solve(
    problem: Problem,
    mixer: mixers.AbstractMixer | None,
    y0: Field | None,
    tol: Real,
    adjoint: AbstractAdjoint,
    max_steps: int,
    progress: Progress,
    stored: Any,
) -> Solution:
    prepared = problem.prepare()
    if mixer is None:
        mixer = mixers.Auto(preconditioner=LDOS(problem.system))
    y0 = prepared.start() if y0 is None else jnp.asarray(y0, problem.system.dtype)
    options = tol, max_steps, adjoint, progress, stored
    solution = iteration.solve(prepared, mixer, y0, prepared.blank(1.0), *options, of_map=False)
    bands: Bands = solution.aux
    energy = bands.free_energy
    if isinstance(adjoint, Implicit):
        energy, fixed = tree.stop_gradient((energy, bands))
        energy = known_value(
            energy, _free_energy, solution.value, (prepared, fixed), stationary=True
        )
    result = first_result(
        (~prepared.ions.valid, RESULTS.invalid_problem),
        (jnp.max(bands.occupations[..., -SPARE_BANDS:]) > _EMPTY, RESULTS.too_few_bands),
        (solution.converged & (bands.eigensolver_error > tol), RESULTS.stalled),
        otherwise=solution.result,
    )
    properties = solution.properties | {"energy": energy, "density": solution.value}
    return tree.replace(solution, result=result, properties=properties)


def _free_energy(density: Field, params: tuple[Prepared, Bands]) -> Scalar:
    return params[0](density, params[1])[1].free_energy
