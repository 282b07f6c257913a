"""What `minimise` returns, and how it is made from the last state."""

from typing import TYPE_CHECKING

import equinox as eqx
from jaxtyping import Array, Float

from ..core import outcome
from ..core.algebra import epsilon, tree
from ..core.derivatives import refuse_derivative, refuse_short_path
from ..core.loop import Options, Run, solver_jit
from ..core.scalars import Count, Flag, Scalar
from .minimiser import AbstractMinimiser
from .orbitals import Irreps, Rotations
from .orbitals.canonical import fix_signs
from .problem import Problem
from .response.implicit import attach_derivatives
from .response.outputs import describe, drop_spin_axes
from .response.unrolled import describe_unrolled
from .search import Minimum

_ONLY_FINDINGS = (
    "`lowest_eigenvalue` is an estimate, and `minima` a record of the search, so neither has a "
    "derivative. For that of a minimum, solve again with its `value` as `y0`."
)


class Solution(outcome.Solution):
    """A `scfjax.Solution` of `minimise`, whose `value` is the density matrix D.

    Arrays have a leading axis of two where the spins differ. With smearing, `minimise` gives only
    `energy`, `free_energy` and `fock`.

    Attributes:
        energy: E, in Hartree.
        fock: The Fock matrix.
        orbitals: The canonical orbitals in columns, the occupied ones first.
        orbital_energies: Their levels.
        occupations: The electrons in each.
        gap: The lowest empty level less the highest filled one, for the spin where that is least.
        aufbau: Whether the lowest levels are the filled ones.
        stable: Whether it is a local minimum; None if the solver made no stability analysis.
        lowest_eigenvalue: Of the orbital Hessian, in Hartree/rad²; or None likewise.
        minima: After a `Search`, the distinct minima that it met, lowest first.
        budget: After a `Search`, the builds that it was allowed.
        stable_to_unrestricted: After a `Search` among restricted orbitals by `interop.pyscf.solve`,
            whether it is a minimum among unrestricted ones too; None if that was not settled.
        free_energy: With smearing, E - TS.
    """

    if TYPE_CHECKING:
        value: Float[Array, "*spins basis basis"]
        energy: Scalar = eqx.field(init=False)
        fock: Float[Array, "*spins basis basis"] = eqx.field(init=False)
        orbitals: Float[Array, "*spins basis orbitals"] = eqx.field(init=False)
        orbital_energies: Float[Array, "*spins orbitals"] = eqx.field(init=False)
        occupations: Float[Array, "*spins orbitals"] = eqx.field(init=False)
        gap: Scalar = eqx.field(init=False)
        aufbau: Flag = eqx.field(init=False)
        stable: Flag | None = eqx.field(init=False)
        lowest_eigenvalue: Scalar | None = eqx.field(init=False)
        minima: list[Minimum] = eqx.field(init=False)
        budget: Count = eqx.field(init=False)
        stable_to_unrestricted: bool | None = eqx.field(init=False)
        free_energy: Scalar = eqx.field(init=False)


@solver_jit
def make_solution(
    solver: AbstractMinimiser,
    run: Run,
    irreps: Irreps | None,
    problem: Problem | None,
    options: Options | None,
) -> Solution:
    """The lowest point of a run. It has derivatives only if `problem` and `options` are given."""
    frame, point = run.state.frame.with_irreps(irreps), run.state.best
    canonical = fix_signs(frame.canonical(*tree.stop_gradient((point.orbitals, point.fock))))
    energy, outputs = point.energy, describe(frame, canonical, point.density, point.fock)
    rounding = 10 * epsilon(energy) * tree.norm(point.fock)
    limited = (run.state.tol < rounding) & (point.residual_norm < 1e3 * rounding)
    solution = run.solution(None, limited, residual_norm=point.residual_norm)
    if options is not None and options.implicit:
        found, linear = (energy, outputs), options.linear_solver(solution)
        energy, outputs = attach_derivatives(found, problem, frame, canonical, point, linear)
    elif options is not None:
        outputs = describe_unrolled(frame, canonical, point)
        checked = refuse_short_path(outputs, solution, run.state.tol, problem)
        outputs = tree.where(Rotations(frame, point.orbitals).is_real.any(), checked, outputs)
    outputs = drop_spin_axes(frame, outputs)
    outputs |= refuse_derivative(solver.findings(run.state), (problem, solver), _ONLY_FINDINGS)
    value, aufbau = outputs.pop("density"), outputs["gap"] > -run.state.tol
    return Solution.of(solution, value=value, energy=energy, aufbau=aufbau, **outputs)


def add_builds(solution: Solution, other: Solution) -> Solution:
    """`solution`, whose counts include the work of another solve."""
    counts = solution.stats.keys() - {"num_steps"}
    totals = {name: solution.stats[name] + other.stats[name] for name in counts}
    return Solution.of(solution, stats=solution.stats | totals)
