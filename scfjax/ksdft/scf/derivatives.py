"""The derivatives of a solve. The implicit one takes the whole k-mesh, to hold for any change."""

from typing import Any

from jax.tree_util import Partial

from ...core.algebra import tree
from ...core.derivatives import LinearSolver, flat_where_nonfinite, known_value
from ...core.outcome import Solution
from ...core.scalars import Scalar
from ...mixers.derivatives import differentiable
from ...planewave.grid import Field
from ..bands.band_count import capacities
from ..bands.output import Bands
from ..basis.orbitals import Orbitals, split
from ..basis.unfolding import Unfolding
from ..cycle import accurate_cycle, known_cycle
from ..density import Ensemble, fill_bands
from ..energy import mermin_functional
from ..hamiltonian.operator import Hamiltonians
from ..model import Model, Setup
from ..occupations import occupy
from ..potential import effective_potential
from ..preconditioners.dielectric import LDOS
from ..preconditioners.polarisable import Polarisable
from ..problem import Problem
from ..response.ensemble import with_linear_response
from ..response.perturbation import (
    refuse_derivatives,
    with_band_derivatives,
    with_finite_derivatives,
)


def with_implicit_derivative(
    problem: Problem, found: Any, solver: LinearSolver
) -> tuple[Scalar, Field, Bands]:
    """The free energy, the density and the bands that were `found`, as functions of the problem."""
    energy, density, setup, bands = energy_and_density(problem, found, solver)
    bands = with_band_derivatives(setup, density, bands)
    bands = refuse_derivatives(bands, "change", "level_shift")
    return energy, density, _fold(_unfolding(problem), bands)


def energy_and_density(
    problem: Problem, found: Any, solver: LinearSolver
) -> tuple[Scalar, Field, Setup, Bands]:
    """The same, with the setup and the bands of the whole k-mesh. Their orbitals stay fixed."""
    iteration, density, bands = found
    bands = unfold_bands(problem, bands)
    precondition = Partial(_precondition_folded, iteration.precondition, _unfolding(problem))
    if isinstance(iteration.mixer.preconditioner, Polarisable):
        # That screens only symmetric waves, and a derivative may break the symmetry.
        precondition = LDOS(tree.stop_gradient(problem.system))
    setup = problem.unfolded().prepare()
    ensemble, orbitals = accurate_ensemble(setup, density, bands)
    evaluate = Partial(known_cycle, setup, ensemble, orbitals)
    iteration = tree.replace(iteration, evaluate=evaluate, precondition=precondition)
    # The Fermi level gives every input the same charge, so the fixed point is isolated.
    density, varying = differentiable(iteration, density, bands, solver, 0, isolated=True)
    h = setup.hamiltonians(effective_potential(setup, density)[0])
    ensemble, params = with_linear_response(ensemble, setup.model, h, orbitals), (setup, orbitals)
    energy = known_value(bands.free_energy, mermin_functional, ensemble, params, stationary=True)
    return energy, density, setup, varying


def accurate_ensemble(setup: Setup, density: Field, rough: Bands) -> tuple[Ensemble, Orbitals]:
    """With the empty bands that a derivative needs. They have none themselves."""
    setup, density, rough = tree.stop_gradient((setup, density, rough))
    bands = accurate_cycle(setup, density, rough)[1]
    h = setup.hamiltonians(effective_potential(setup, density)[0])
    return occupied_ensemble(setup.model, h, bands)


def occupied_ensemble(model: Model, h: Hamiltonians, bands: Bands) -> tuple[Ensemble, Orbitals]:
    """The `bands` of `h`, filled up to the Fermi level."""
    levels = bands.eigenvalues
    orbitals, occupations = split(bands.orbitals), occupy(model, levels, capacities(model, levels))
    return fill_bands(h, orbitals, occupations)[0], orbitals


def _unfolding(problem: Problem) -> Unfolding | None:
    return problem.symmetry and tree.stop_gradient(problem.symmetry.unfolding)


def unfold_bands(problem: Problem, bands: Bands) -> Bands:
    """From the irreducible k-points to those of `problem.unfolded()`."""
    if problem.symmetry is None:
        return bands
    unfolding, basis = tree.stop_gradient((problem.symmetry.unfolding, problem.basis))
    orbitals = unfolding.orbitals(basis, bands.orbitals)
    return tree.replace(_at_kpoints(bands, unfolding.sources), orbitals=orbitals)


def unrolled_cycle(setup: Setup, density: Field, previous: Bands) -> tuple[Field, Bands]:
    """A step that derivatives pass through, and so through the bands into the preconditioner."""
    residual, bands = accurate_cycle(setup, density, previous)
    return residual, with_finite_derivatives(setup, density, bands)


def finish_unrolled(setup: Setup, density: Field, solution: Solution) -> Solution:
    """Replace the derivative of the steps' bands, which only a preconditioner may use."""

    def attach(norm: Scalar, *inputs: Any) -> tuple[Scalar, Bands]:
        return norm, with_band_derivatives(*inputs)

    state, names = solution.state, ("orbitals", "eigensolver_error")
    best = tree.replace(state.best, aux=refuse_derivatives(state.best.aux, *names))
    state = tree.replace(state, aux=refuse_derivatives(state.aux, *names), best=best)
    _, bands = flat_where_nonfinite(attach, solution.residual_norm, setup, density, solution.aux)
    return Solution.of(solution, state=state, aux=bands)


def _precondition_folded(
    precondition: Any, unfolding: Unfolding | None, vector: Field, bands: Bands
) -> Field:
    """The preconditioner was traced for the irreducible k-points."""
    return precondition(vector, _fold(unfolding, bands))


def _fold(unfolding: Unfolding | None, bands: Bands) -> Bands:
    return bands if unfolding is None else _at_kpoints(bands, unfolding.representatives)


def _at_kpoints(bands: Bands, indices: Any) -> Bands:
    names = "eigenvalues", "occupations", "orbitals"
    return tree.replace(bands, **{name: getattr(bands, name)[:, indices] for name in names})
