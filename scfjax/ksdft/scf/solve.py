"""The self-consistent density of a Kohn-Sham problem."""

import functools
from typing import TYPE_CHECKING, Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ... import mixers
from ...core import outcome
from ...core.algebra import tree
from ...core.checks import require_instance, require_range
from ...core.derivatives import if_solved
from ...core.devices import on_every, require_unshared
from ...core.loop import (
    AbstractSolve,
    Loop,
    Options,
    SolveOptions,
    is_transformed,
    with_solve_options,
)
from ...core.outcome import RESULTS, finish, first_result
from ...core.scalars import Real, Scalar, as_leaf
from ...mixers.fixed_point import as_mixer
from ...mixers.iteration import Iteration, Origin, origin_of
from ...mixers.solve import mixing_loop
from ...planewave.grid import Field
from ..bands.band_count import needs_more_bands, with_bands_of
from ..bands.output import Bands, initial_bands
from ..basis.orbitals import Coefficients
from ..guess.start import complete_start
from ..model import Setup
from ..preconditioners.defaults import mixer_for
from ..problem import Problem, refuse_deformations
from .adaptive_tolerance import adaptive_cycle, first_change, is_inexact
from .derivatives import finish_unrolled, unrolled_cycle, with_implicit_derivative
from .more_bands import with_enough_bands
from .observables import energy_terms, for_each_member, kinetic_energy_density, kohn_sham_potential
from .stopping import Stopping
from .warm_start import Start, start_from


class Solution(outcome.Solution):
    """A `scfjax.Solution` of `ksdft.solve`, in atomic units.

    Its `terms`, `kinetic_energy`, `tau` and `potential` are computed each time that they are read.

    Attributes:
        energy: The free energy.
        density: The same as `value`, with a leading 2 if there is spin.
        aux: The `Bands` of that density.
        problem: The one that was solved, with any bands that were added.
    """

    if TYPE_CHECKING:
        value: Field
        energy: Scalar
        density: Field
        aux: Bands
        problem: Problem

    @property
    def terms(self) -> dict[str, Scalar]:
        """The `energy` term by term.

        They are `"kinetic"`, `"local"`, `"nonlocal"`, `"external"`, `"hartree"`, `"xc"`,
        `"ion_ion"`, and `"entropy"`, which is -TS.
        """
        return for_each_member(energy_terms, self.problem, self.density, self.aux)

    @property
    def kinetic_energy(self) -> Scalar:
        """That of the Kohn-Sham orbitals."""
        return self.terms["kinetic"]

    @property
    def tau(self) -> Field:
        """The kinetic energy density ½ Σ f |∇ψ|², in the shape of `density`."""
        return for_each_member(kinetic_energy_density, self.problem, self.density, self.aux)

    @property
    def potential(self) -> Field:
        """The Kohn-Sham potential without the nonlocal projectors, in the shape of `density`."""
        return for_each_member(kohn_sham_potential, self.problem, self.density, self.aux)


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
        mixer: Default: `mixers.Auto()`. An `Auto` without a preconditioner gets the defaults of
            `ksdft.equipped`; `Auto(preconditioner=1.0)` has none. Other mixers run as they are.
        y0: A starting density. Default: `problem.y0`. With a `warm_start`, this and `orbitals`
            serve only after a failure, a move of over 1 bohr, or a strain of over a tenth.
        orbitals: Starting orbitals in the same plane waves, such as `sol.aux.orbitals`.
        energy_tol: Stop also when the estimated error of the energy is this small, in Hartree. The
            estimate is the Hartree energy of F(ρ) - ρ, as in Quantum ESPRESSO.
        **options: The `SolveOptions`. `tol` bounds the 2-norm of F(ρ) - ρ over the grid points, and
            defaults to 1e-6, or 1e-3 in float32. `max_steps`, 100 by default, counts evaluations
            of the map.
    """
    require_instance("problem", problem, Problem, "ksdft.Problem(system)")
    problem.system.require_single()
    require_unshared(problem.basis.devices)
    require_range("energy_tol", energy_tol)
    checked = Options.of(options, problem.system.dtype, (1e-6, 1e-3))
    mixer = mixer_for(checked.adjoint.guard(problem), as_mixer(mixer))
    if orbitals is not None:
        problem.require_own(orbitals, "`orbitals`")
        problem = with_bands_of(problem, orbitals)
    earlier = options.get("warm_start")
    if earlier is not None and isinstance(bands := earlier.properties.get("aux"), Bands):
        problem = with_bands_of(problem, bands.orbitals)
    if checked.stored is not None:
        problem = with_bands_of(problem, checked.stored["aux"]["orbitals"])
    # Of what the user chose, since the default density follows from the problem.
    moments = problem.initial_magnetisation
    origin = origin_of(y0 if y0 is not None else np.zeros(()) if moments is None else moments)
    origin = on_every(problem.basis.devices, origin)  # or a warm start would compile anew
    may_add_bands = not (problem.has_fixed_bands or is_transformed())

    def iterate(problem: Problem, start: Start, options: Options) -> Solution:
        stops = as_leaf(energy_tol), np.array(may_add_bands)
        return _SelfConsistency(problem, mixer, *start, *stops, origin).run(options)

    def go_on(problem: Problem, found: Solution, options: Options) -> Solution:
        return iterate(problem, complete_start(problem, found.value, found.aux.orbitals), options)

    start = complete_start(checked.adjoint.guard(problem), y0, orbitals)
    if earlier is not None:
        start = start_from(earlier, problem, start, is_default=y0 is None)
    found = iterate(problem, start, checked)
    if may_add_bands:
        problem, found = with_enough_bands(problem, found, checked, go_on)
    return finish(Solution.of(found, problem=problem), options.get("throw", True))


class _SelfConsistency(AbstractSolve[Solution]):
    problem: Problem
    mixer: mixers.AbstractMixer
    y0: Field
    orbitals: Coefficients
    energy_tol: Real | None
    may_add_bands: Any  # an array, so that both values share one compilation
    origin: Origin

    def prepare(self, options: Options) -> Setup:
        return refuse_deformations(options.adjoint.guard(self.problem)).prepare()

    def loop(self, prepared: Setup, options: Options) -> Loop:
        """Each step is a cycle, whose residual the mixer turns into the next density."""
        mixer, y0, system = self.mixer.for_map(), self.y0, prepared.model.system
        cycle = Partial(adaptive_cycle if options.implicit else unrolled_cycle)
        evaluate = Partial(_at_symmetric_part, cycle, prepared)
        bands = initial_bands(prepared.model, self.orbitals, first_change(system, y0))
        stopping = tree.stop_gradient(Stopping(system.grid, self.energy_tol, self.may_add_bands))
        iteration = Iteration(evaluate, mixer, y0, bands, options.tol, False, stopping, self.origin)
        conclude = functools.partial(self._conclude, prepared, iteration, options)
        return mixing_loop(iteration, options, conclude)

    def _conclude(
        self, setup: Setup, iteration: Iteration, options: Options, solution: outcome.Solution
    ) -> Solution:
        density, bands = setup.model.symmetrise(solution.value), solution.aux
        result = first_result(
            (~setup.ions.valid, RESULTS.invalid_problem),
            (needs_more_bands(bands), RESULTS.too_few_bands),
            (solution.converged & is_inexact(density, bands, options.tol), RESULTS.stalled),
            otherwise=solution.result,
        )
        solution = tree.replace(solution, result=result)
        # If no evaluation was finite, the bands are still the blank ones of the start.
        energy = jnp.where(jnp.isfinite(solution.residual_norm), bands.free_energy, jnp.nan)
        if options.implicit:
            found, linear = (iteration, density, bands), options.linear_solver(solution)
            energy, density, bands = if_solved(
                (energy, density, bands), with_implicit_derivative, self.problem, found, linear
            )
        else:
            solution = finish_unrolled(setup, density, solution)
            bands = solution.aux
        return Solution.of(solution, value=density, energy=energy, density=density, aux=bands)


def _at_symmetric_part(cycle: Any, setup: Setup, density: Field, previous: Bands) -> Any:
    """Nothing screens the rest, so a preconditioner that expects screening would leave it."""
    return cycle(setup, setup.model.symmetrise(density), previous)
