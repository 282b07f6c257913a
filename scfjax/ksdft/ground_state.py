"""The self-consistent density of a Kohn-Sham problem."""

import functools
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Complex

from .. import mixers
from ..core.algebra import tree
from ..core.checks import require_instance, require_range
from ..core.derivatives import if_solved
from ..core.loop import (
    AbstractSolve,
    Loop,
    Options,
    SolveOptions,
    with_solve_options,
)
from ..core.outcome import RESULTS, Solution, finish, first_result
from ..core.scalars import Real, as_leaf
from ..mixers.fixed_point import as_mixer
from ..mixers.iteration import Evaluate, Iteration
from ..mixers.solve import mixing_loop
from ..planewave.grid import Field
from .bands.adaptive_tolerance import Thrifty, first_change, is_inexact
from .bands.band_count import in_sequence, with_bands_of, with_more_bands
from .evaluation import Bands, Prepared
from .guess.superposition import first_density, first_orbitals, free_atoms, on_devices
from .preconditioners.defaults import aimed_at, equipped
from .problem import Problem, refusing_deformations, refusing_weights
from .response.implicit import with_rules, with_unrolled_rules
from .response.perturbation import for_preconditioners
from .stopping import Stopping, has_too_few

Coefficients = Complex[Array, "spins k bands waves"]


@with_solve_options(max_steps=100)
def solve(
    problem: Problem,
    mixer: mixers.AbstractMixer | None = None,
    y0: Field | None = None,
    *,
    orbitals: Coefficients | None = None,
    energy_tol: Real | None = None,
    **options: Unpack[SolveOptions],
) -> Solution:
    """Iterate the map to self-consistency. Each evaluation starts from the last one's orbitals.

    If the problem has no `num_bands` of the user's and the highest bands are occupied, the solve
    goes on with more. Under `jit`, `vmap` or `grad` it cannot, and fails with `too_few_bands`.

    Args:
        problem: The Kohn-Sham map.
        mixer: The mixer. Default: `ksdft.equipped(mixers.Auto(), problem)`.
        y0: A starting density. Default: overlapping atoms.
        orbitals: Starting orbitals in the same plane waves, such as `sol.aux.orbitals`.
        energy_tol: Stop also when the estimated error of the energy is this small, in Hartree. The
            estimate is the Hartree energy of F(ρ) - ρ, as in Quantum ESPRESSO.
        **options: The `SolveOptions`. `tol` bounds the 2-norm of F(ρ) - ρ over the grid points, and
            defaults to 1e-6, or 1e-3 in float32. `max_steps`, 100 by default, counts evaluations
            of the map.

    Returns:
        A `Solution` whose `value` is the density. Its `energy` is the free energy in Hartree, and
        its `aux` is the `Bands`.
    """
    require_instance("problem", problem, Problem, "ksdft.Problem(system)")
    require_range("energy_tol", energy_tol)
    checked = Options.of(options, problem.system.dtype, (1e-6, 1e-3))
    problem = refusing_weights(problem)
    seen = checked.adjoint.guard(problem)
    mixer = equipped(mixers.Auto(), seen) if mixer is None else aimed_at(as_mixer(mixer), seen)
    if orbitals is not None:
        problem.require_own(orbitals, "`orbitals`")
        problem = with_bands_of(problem, orbitals)
    if checked.stored is not None:
        problem = with_bands_of(problem, checked.stored["aux"]["orbitals"])
    found = _growing(problem, mixer, y0, orbitals, as_leaf(energy_tol), checked)
    return finish(found, options.get("throw", True))


def _growing(
    problem: Problem,
    mixer: mixers.AbstractMixer,
    y0: Field | None,
    orbitals: Coefficients | None,
    energy_tol: Real | None,
    options: Options,
) -> Solution:
    seen = options.adjoint.guard(problem)
    may_add = problem.may_add_bands
    atoms = free_atoms(seen) if y0 is None or orbitals is None else {}
    y0 = first_density(seen, atoms) if y0 is None else jnp.asarray(y0, problem.system.dtype)
    start = first_orbitals(seen, atoms) if orbitals is None else _completed(orbitals, seen)
    if problem.basis.devices is not None:
        y0, start = on_devices(problem.basis.devices, y0, start)
    found = _SelfConsistency(problem, mixer, y0, start, energy_tol, np.array(may_add)).run(options)
    if not (may_add and found.result == RESULTS.too_few_bands):
        return found
    left = options.max_steps - int(found.stats["num_steps"])
    if left <= 0 or (larger := with_more_bands(problem)) is None:
        return found
    options = tree.replace(options, max_steps=left, stored=None)
    later = _growing(larger, mixer, found.value, found.aux.orbitals, energy_tol, options)
    return in_sequence(found, later)


def _completed(orbitals: Coefficients, problem: Problem) -> Coefficients:
    """As many as the problem has bands, with noise for those that are missing."""
    dtype = jnp.result_type(problem.system.dtype, 1j)
    given = tree.stop_gradient(jnp.asarray(orbitals[:, :, : problem.num_bands], dtype))
    if given.shape[2] == problem.num_bands:
        return given
    return jnp.concatenate([given, first_orbitals(problem, {})[:, :, given.shape[2] :]], axis=2)


class _SelfConsistency(AbstractSolve):
    problem: Problem
    mixer: mixers.AbstractMixer
    y0: Field
    orbitals: Coefficients
    energy_tol: Real | None
    may_add_bands: Any  # an array, so that both values share one compilation

    def prepare(self, options: Options) -> Prepared:
        return refusing_deformations(options.adjoint.guard(self.problem)).prepare()

    def loop(self, prepared: Prepared, options: Options) -> Loop:
        mixer, y0, grid = self.mixer.for_map(), self.y0, prepared.problem.system.grid
        evaluate = Partial(
            _at_symmetric_part,
            Thrifty(prepared) if options.implicit else Partial(for_preconditioners, prepared),
            prepared.problem,
        )
        stopping = tree.stop_gradient(Stopping(grid, self.energy_tol, self.may_add_bands))
        blank = prepared.blank(self.orbitals, first_change(prepared.problem.system, y0))
        iteration = Iteration(evaluate, mixer, y0, blank, options.tol, of_map=False, judge=stopping)
        complete = functools.partial(_ground_state, self.problem, prepared, iteration, options)
        return mixing_loop(iteration, options, complete)


def _ground_state(
    problem: Problem, prepared: Prepared, iteration: Iteration, options: Options, solution: Solution
) -> Solution:
    density, bands = prepared.problem.symmetric(solution.value), solution.aux
    result = first_result(
        (~prepared.ions.valid, RESULTS.invalid_problem),
        (has_too_few(bands), RESULTS.too_few_bands),
        (solution.converged & is_inexact(density, bands, options.tol), RESULTS.stalled),
        otherwise=solution.result,
    )
    solution, outputs = tree.replace(solution, result=result), (bands.free_energy, density, bands)
    if options.implicit:
        found, linear = (iteration, density, bands), options.linear_solver(solution)
        outputs = if_solved(outputs, with_rules, problem, found, linear)
    else:
        solution = with_unrolled_rules(prepared, density, solution)
        outputs = bands.free_energy, density, solution.aux
    energy, density, bands = outputs
    properties = solution.properties | {"energy": energy, "density": density, "aux": bands}
    return tree.replace(solution, value=density, properties=properties)


def _at_symmetric_part(
    evaluate: Evaluate, problem: Problem, density: Field, previous: Bands
) -> tuple[Field, Bands]:
    """Nothing screens the rest, so a preconditioner that expects screening would leave it."""
    return evaluate(problem.symmetric(density), previous)
