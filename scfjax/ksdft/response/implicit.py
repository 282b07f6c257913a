"""The implicit derivative of a Kohn-Sham solve. On the whole k-mesh, it holds for any change."""

from typing import Any

import jax

from ...core.algebra import tree
from ...core.derivatives import LinearSolver, flat_where_nonfinite, known_value
from ...core.outcome import Solution
from ...core.scalars import Scalar
from ...mixers.derivatives import differentiable
from ...planewave.grid import Field
from ..basis.plane_waves import Basis
from ..basis.unfolding import Unfolding
from ..evaluation import Bands, Prepared
from ..preconditioners.dielectric import LDOS
from ..preconditioners.polarisable import Polarisable
from ..problem import Problem
from .perturbation import for_users, refusing


def with_rules(problem: Problem, found: Any, solver: LinearSolver) -> tuple[Scalar, Field, Bands]:
    """The free energy, the density and the bands that were `found`, as functions of the problem."""
    iteration, density, bands = found
    unfolding = None if problem.symmetry is None else problem.symmetry.unfolding
    unfolding, basis = tree.stop_gradient((unfolding, problem.basis))
    whole = _unfolded(unfolding, basis, bands)
    precondition = jax.tree_util.Partial(_with_folded, iteration.precondition, unfolding)
    if isinstance(iteration.mixer.preconditioner, Polarisable):
        # That screens only symmetric waves, and a derivative may break the symmetry.
        precondition = LDOS(tree.stop_gradient(problem.system))
    prepared = problem.unfolded().prepare()
    evaluate = jax.tree_util.Partial(Prepared.accurately, prepared)
    iteration = tree.replace(iteration, evaluate=evaluate, precondition=precondition)
    # The Fermi level gives every input the same charge, so the fixed point is isolated.
    density, varying = differentiable(iteration, density, whole, solver, 0, isolated=True)
    params = prepared, whole
    energy = known_value(bands.free_energy, _free_energy, density, params, stationary=True)
    varying = refusing(for_users(prepared, density, varying), "change")
    return energy, density, _folded(unfolding, varying)


def with_unrolled_rules(prepared: Prepared, density: Field, solution: Solution) -> Solution:
    """Within the steps, the bands have the derivative that only a preconditioner may use."""

    def handed_out(norm: Scalar, *inputs: Any) -> tuple[Scalar, Bands]:
        return norm, for_users(*inputs)

    state, names = solution.state, ("orbitals", "eigensolver_error")
    best = tree.replace(state.best, aux=refusing(state.best.aux, *names))
    state = tree.replace(state, aux=refusing(state.aux, *names), best=best)
    _, bands = flat_where_nonfinite(
        handed_out, solution.residual_norm, prepared, density, solution.aux
    )
    return tree.replace(solution, state=state, properties=solution.properties | {"aux": bands})


def _free_energy(density: Field, params: tuple[Prepared, Bands]) -> Scalar:
    return params[0].accurately(density, params[1])[1].free_energy


def _with_folded(
    precondition: Any, unfolding: Unfolding | None, vector: Field, bands: Bands
) -> Field:
    """The preconditioner was traced for the irreducible k-points."""
    return precondition(vector, _folded(unfolding, bands))


def _unfolded(unfolding: Unfolding | None, basis: Basis, bands: Bands) -> Bands:
    if unfolding is None:
        return bands
    return tree.replace(
        bands,
        eigenvalues=unfolding.levels(bands.eigenvalues),
        occupations=unfolding.levels(bands.occupations),
        orbitals=unfolding.orbitals(basis, bands.orbitals),
    )


def _folded(unfolding: Unfolding | None, bands: Bands) -> Bands:
    if unfolding is None:
        return bands
    kept = unfolding.representatives
    names = "eigenvalues", "occupations", "orbitals"
    return tree.replace(bands, **{name: getattr(bands, name)[:, kept] for name in names})
