"""The derivative of a root that may be one of a continuum, so that its Jacobian J is singular.

J dy = -∂r then leaves dy open along the null space, and the derivative must be that of the root
which the solve returns. A mixer moves only along preconditioned residuals P r. So write

    dy = z + P J x,

where x follows from J P J x = -∂r - J z, and only the null part of z counts.

- If the map conserves something, every residual lies in the range of J. Then y - y0 = P J w for
  some w, whatever the path, and z = dy0 + d(P J) w.
- Otherwise, as for a phase or a scale that the map leaves free, the path decides. Forward mode
  takes z from the steps themselves. Reverse mode checks that the output does not depend on it.

At an isolated root z = 0, and the identity stands in for P J. docs/methods/singular.md has the
derivation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.errors import UnexpectedTracerError
from jaxtyping import Array, Float

from ..algebra import divide, epsilon, tree
from ..control import only_if
from ..krylov import Operator, Vector, conjugate_residual
from ..scalars import Flag, Scalar
from .diagnosis import Diagnosis, diagnose, violates_conservation
from .jacobian import Equation, Jacobian, noise
from .linear_maps import as_real_vector, can_trace, linear_call, partition_by_tangent, tangent_of
from .linear_solver import PATH_DEPENDENT, PATH_LOST, SINGULAR, SOLVED, Answer, LinearSolver
from .rules import with_derivative

Pair: TypeAlias = Float[Array, "2 unknowns"]


def returned_root(equation: Equation, root: Vector, params: Any, solver: LinearSolver) -> Vector:
    """Give `root` its derivative with respect to `params`."""

    def rule(root: Vector, inputs: Any, change: Any) -> Vector:
        return _change(equation, root, inputs[0], change[0], inputs[1])

    return with_derivative(root, (params, solver), rule)


def _change(
    equation: Equation, root: Vector, params: Any, change: Any, solver: LinearSolver
) -> Vector:
    y, fixed = tree.stop_gradient((root, params))
    equation = equation.with_transposable_preconditioner(y, fixed)
    source_term = -tangent_of(lambda p: equation.residual(root, p), params, change)
    jacobian = equation.jacobian_at(root, params)
    if equation.isolated:
        return _at_isolated_root(jacobian, source_term, solver)
    diagnosis = diagnose(equation, y, fixed, solver)
    conserved, by_law = _conserved_part(equation, jacobian, root, params, change, diagnosis, solver)
    path_decides = diagnosis.singular & ~conserved
    z = by_law + _unrolled_tangent(equation, fixed, change, path_decides)
    system = _System(
        jacobian,
        diagnosis,
        path_decides,
        violates_conservation(equation, y, fixed, change, diagnosis),
        solver,
    )
    return lax.custom_linear_solve(
        system.times, jnp.stack([source_term, z]), system.solve, system.solve_transposed
    )[0]


def _at_isolated_root(jacobian: Jacobian, source_term: Vector, solver: LinearSolver) -> Vector:
    gain = lax.stop_gradient(jacobian.sizes().gain)

    def inverse(side: Jacobian) -> Callable[[Any, Vector], Vector]:
        precondition = side.shifted_preconditioner(gain)
        return lambda _, rhs: solver.value_or_failure(
            solver.solve_general(side.times, precondition, rhs)
        )

    return lax.custom_linear_solve(
        jacobian.times, source_term, inverse(jacobian), inverse(jacobian.T)
    )


def _conserved_part(
    equation: Equation,
    jacobian: Jacobian,
    root: Vector,
    params: Any,
    change: Any,
    diagnosis: Diagnosis,
    solver: LinearSolver,
) -> tuple[Flag, Vector]:
    """Whether y - y0 = P J w has a solution, and if so dy0 + d(P J) w."""
    candidate = diagnosis.singular & ~diagnosis.gauge & equation.transposable
    along = _directional_derivative(equation.residual, root, params, change)
    travel, eps = root - equation.start(params), epsilon(root)

    def motion(w: Vector, params: Any) -> Vector:
        return equation.precondition(along(w, params), params)

    def solve(operator: Operator, rhs: Vector) -> Vector:
        return conjugate_residual(
            operator,
            lambda x: x,
            rhs,
            atol=solver.rtol(rhs) * tree.norm(rhs),
            max_steps=jnp.where(candidate, solver.max_steps, 0),
            history=solver.history,
            null_below=diagnosis.null_below * diagnosis.sizes.gain,
        ).value

    w = lax.custom_linear_solve(
        lambda w: jacobian.precondition(jacobian.times(w)),
        travel,
        lambda _, rhs: solve(lambda w: motion(w, params), rhs),
        solve,
    )

    def is_conserved() -> Flag:
        """`along` may be a finite difference, so it is held against the exact transpose."""
        image, probe = along(w, params), noise(root)
        missed = tree.norm(equation.precondition(image, params) - travel)
        error = jnp.abs(tree.dot(probe, image) - tree.dot(jacobian.T.times(probe), w))
        rounding = 1e3 * eps * diagnosis.sizes.norm * (tree.norm(w) + tree.norm(root))
        enough = eps ** (1 / 3) * tree.norm(travel) + 1e3 * eps * tree.norm(root)
        return (missed <= enough) & (error <= eps ** (1 / 3) * tree.norm(image) + rounding)

    conserved = only_if(candidate, is_conserved, jnp.array(False))

    def part() -> Vector:
        return tangent_of(lambda p: equation.start(p) + motion(w, p), params, change)

    return conserved, only_if(conserved, part, jnp.zeros_like(root))


def _directional_derivative(
    residual: Callable[[Vector, Any], Vector], y: Vector, params: Any, change: Any
) -> Callable[[Vector, Any], Vector]:
    """J w as a function of w and the parameters, which is itself to be differentiated."""

    def exact(w: Vector, params: Any) -> Vector:
        return jax.jvp(lambda y: residual(y, params), (y,), (w,))[1]

    def by_differences(w: Vector, params: Any) -> Vector:
        step = lax.stop_gradient(divide(epsilon(y) ** (1 / 3) * tree.norm(y), tree.norm(w)))
        step = jnp.where(step > 0, step, 1)
        ends = lax.map(
            lambda sign: residual(y + sign * step * w, params), jnp.array([1, -1], y.dtype)
        )
        return (ends[0] - ends[1]) / (2 * step)

    # A rule for reverse mode alone has no second derivative, and an inner solve a costly one.
    unfit = ("custom_lin", "custom_linear_solve")
    smooth = can_trace(lambda: exact(y, params), without=unfit) and can_trace(
        lambda: tangent_of(lambda p: exact(y, p), params, change)
    )
    return exact if smooth else by_differences


def _unrolled_tangent(equation: Equation, params: Any, change: Any, path_decides: Flag) -> Vector:
    """The derivative of the steps, in forward mode. It has no part in reverse mode."""
    zeros = jnp.zeros_like(equation.start(params))
    # A linear call maps a vector to one like it, so z and the change of the parameters share one.
    both, unpack = as_real_vector((zeros, partition_by_tangent(params, change)[2]))

    def forward(both: Vector) -> Vector:
        def follow() -> Vector:
            return tangent_of(lambda p: equation.solve(p, path_decides), params, unpack(both)[1])

        try:
            z = only_if(path_decides, follow, zeros)
        except (ValueError, NotImplementedError, UnexpectedTracerError):  # It has no rule.
            z = jnp.where(path_decides, jnp.nan, zeros)
        return both.at[: z.size].set(z)

    return unpack(linear_call(forward, jnp.zeros_like, both))[0]


class _System(NamedTuple):
    """J dy = -∂r and dy - P J x = z, as one linear system in dy and x.

    Attributes:
        path_decides: Whether the null part of dy depends on the steps that were taken.
        conservation_violated: Whether the first equation is known to have no answer.
    """

    jacobian: Jacobian
    diagnosis: Diagnosis
    path_decides: Flag
    conservation_violated: Flag
    solver: LinearSolver

    def times(self, unknowns: Pair) -> Pair:
        dy, x = unknowns
        return jnp.stack([self.jacobian.times(dy), dy - self._into_range(x)])

    def solve(self, _: Any, given: Pair) -> Pair:
        (source_term, z), jacobian, singular = given, self.jacobian, self.diagnosis.singular
        rhs = only_if(singular, lambda: source_term - jacobian.times(z), source_term)
        first = self._first_solve(
            jacobian, rhs, tree.norm(source_term) + self.diagnosis.sizes.norm * tree.norm(z)
        )
        cause = jnp.where(self.path_decides & ~jnp.isfinite(tree.norm(z)), PATH_LOST, first.cause)
        dy = self.solver.value_or_failure(Answer(z + first.value, cause))
        # Only a higher derivative looks at x. Otherwise the compiler drops the second solve.
        second = self._second_solve(jacobian, first)
        return jnp.stack([dy, jnp.where(second.cause == SOLVED, second.value, jnp.nan)])

    def solve_transposed(self, _: Any, given: Pair) -> Pair:
        (gradient, other), back, singular = given, self.jacobian.T, self.diagnosis.singular
        rhs = other + only_if(singular, lambda: back.times(back.precondition(gradient)), gradient)
        norm, gain = self.diagnosis.sizes
        first = self._first_solve(back, rhs, tree.norm(other) + norm * gain * tree.norm(gradient))
        weights, cause, _ = self._second_solve(back, first)
        null_part = jnp.where(singular, gradient - first.source, -other)
        depends_on_gauge = tree.norm(null_part) > self.diagnosis.inexactness**0.5 * tree.norm(
            gradient
        )
        cause = jnp.where(
            self.path_decides & depends_on_gauge & (cause == SOLVED), PATH_DEPENDENT, cause
        )
        cause = jnp.where(self.conservation_violated & jnp.any(given != 0), SINGULAR, cause)
        return self.solver.value_or_failure(Answer(jnp.stack([weights, null_part]), cause))

    def _into_range(self, x: Vector) -> Vector:
        jacobian = self.jacobian
        return only_if(self.diagnosis.singular, lambda: jacobian.precondition(jacobian.times(x)), x)

    def _first_solve(self, side: Jacobian, rhs: Vector, scale: Scalar) -> Answer:
        """J u = rhs, and the t with u = P t. Its steps keep t in the range of J."""
        diagnosis, solver = self.diagnosis, self.solver
        # At a singular root P itself picks the answer, so it is not shifted.
        precondition = side.shifted_preconditioner(
            jnp.where(diagnosis.singular, 0, diagnosis.sizes.gain)
        )

        def solve_built_in() -> Answer:
            return solver.solve_with_refinement(
                side.times, precondition, rhs, diagnosis.conditioning(scale), True
            )

        def solve_with_users() -> Answer:
            return solver.solve_general(side.times, precondition, rhs)._replace(source=rhs)

        # A solver from outside would pick its own point in the null space.
        is_given = solver.adjoint.linear_solver is not None
        found = (
            lax.cond(diagnosis.singular, solve_built_in, solve_with_users)
            if is_given
            else solve_built_in()
        )
        return found._replace(
            cause=jnp.where(diagnosis.fold & jnp.any(rhs != 0), SINGULAR, found.cause)
        )

    def _second_solve(self, side: Jacobian, first: Answer) -> Answer:
        """J x = t at a singular root. At an isolated one, x is u."""

        def solve() -> Answer:
            size = tree.norm(first.source)
            t = jnp.where(self.diagnosis.singular & (first.cause == SOLVED), first.source, 0)
            # Whatever the first solve has gathered of the null space is left over in this one.
            known = self.diagnosis.conditioning(size)
            known = tree.replace(
                known, leftover=self.diagnosis.inexactness**0.5 * size, least=jnp.inf
            )
            found = self.solver.solve_with_refinement(side.times, side.precondition, t, known)
            return found._replace(cause=jnp.where(first.cause == SOLVED, found.cause, first.cause))

        return only_if(self.diagnosis.singular, solve, first._replace(source=None))
