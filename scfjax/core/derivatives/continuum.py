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

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.errors import UnexpectedTracerError
from jaxtyping import Array, Float

from ..algebra import divide, epsilon, tree
from ..control import only_if
from ..krylov import Operator, Vector, conjugate_residual, lengths
from ..scalars import Count, Flag, Real, Scalar
from .diagnosis import Diagnosis, diagnose, violates_conservation
from .forward_only import forward_only
from .jacobian import Equation, Jacobian, noise
from .linear_maps import can_trace, partition_by_tangent, tangent_of
from .linear_solver import (
    PATH_DEPENDENT,
    PATH_LOST,
    SINGULAR,
    SOLVED,
    Answer,
    Conditioning,
    LinearSolver,
)
from .rules import with_derivative

Pair: TypeAlias = Float[Array, "2 unknowns"]


def returned_root(
    equation: Equation,
    root: Vector,
    params: Any,
    solver: LinearSolver,
    diagnosis: Diagnosis | None = None,
) -> Vector:
    """Give `root` its derivative with respect to `params`. Call it only within a derivative.

    What all orders share is found here, once. If the `diagnosis` is given and `settled` as regular,
    nothing is traced for a singular root.
    """
    y, fixed = tree.stop_gradient((root, params))
    equation = equation.with_transposable_preconditioner(y, fixed)
    if diagnosis is None and not equation.isolated:
        diagnosis = diagnose(equation, y, fixed, solver)
    if diagnosis is None or diagnosis.singular is False:
        inputs = params, solver, diagnosis
        return with_derivative(root, inputs, functools.partial(_isolated_change, equation))
    inputs = params, _Law.at(equation, y, fixed, diagnosis, solver)
    return with_derivative(root, inputs, functools.partial(_change, equation))


def _source_term(equation: Equation, root: Vector, params: Any, change: Any) -> Vector:
    return -tangent_of(lambda p: equation.residual(root, p), params, change)


def _isolated_change(equation: Equation, root: Vector, inputs: Any, changes: Any) -> Vector:
    params, solver, diagnosis = inputs
    jacobian = equation.jacobian_at(root, params)
    norm, gain = jacobian.sizes_near_identity() if diagnosis is None else diagnosis.sizes

    def solve(side: Jacobian, scale: Real, _: Any, rhs: Vector) -> Vector:
        known = (
            Conditioning() if diagnosis is None else diagnosis.conditioning(scale * tree.norm(rhs))
        )
        found = solver.solve_general(side.times, side.shifted_preconditioner(gain), rhs, known)
        return solver.value_or_failure(
            found if diagnosis is None else _at_fold(diagnosis, rhs, found)
        )

    return lax.custom_linear_solve(
        jacobian.times,
        _source_term(equation, root, params, changes[0]),
        functools.partial(solve, jacobian, 1.0),
        functools.partial(solve, jacobian.T, norm * gain),
    )


def _at_fold(diagnosis: Diagnosis, rhs: Vector, found: Answer) -> Answer:
    return found._replace(
        cause=jnp.where(diagnosis.fold & jnp.any(rhs != 0), SINGULAR, found.cause)
    )


def _change(equation: Equation, root: Vector, inputs: Any, changes: Any) -> Vector:
    (params, law), change = inputs, changes[0]
    diagnosis, jacobian = law.diagnosis, equation.jacobian_at(root, params)
    conserved, by_law = _conserved_part(equation, jacobian, root, params, change, law)
    path_decides = diagnosis.singular & ~conserved
    z = by_law + _unrolled_tangent(equation, root, params, change, path_decides)
    violated = violates_conservation(
        equation, *tree.stop_gradient((root, params)), change, diagnosis
    )
    system = _System(jacobian, diagnosis, path_decides, violated, law.solver)
    given = jnp.stack([_source_term(equation, root, params, change), z])
    return lax.custom_linear_solve(system.times, given, system.solve, system.solve_transposed)[0]


class _Law(NamedTuple):
    """The equation y - y0 = P J w, and its answer if the map may conserve something."""

    w: Vector
    candidate: Flag
    diagnosis: Diagnosis
    solver: LinearSolver

    @classmethod
    def at(
        cls, equation: Equation, y: Vector, params: Any, diagnosis: Diagnosis, solver: LinearSolver
    ) -> "_Law":
        candidate = diagnosis.singular & ~diagnosis.gauge & equation.transposable
        law = cls(jnp.zeros_like(y), candidate, diagnosis, solver)
        return law._replace(w=law.solve_forward(equation, y, params, y - equation.start(params)))

    def solve(self, operator: Operator, rhs: Vector) -> Vector:
        return conjugate_residual(
            operator,
            lambda x: x,
            rhs,
            atol=self.solver.rtol(rhs) * tree.norm(rhs),
            max_steps=jnp.where(self.candidate, self.solver.max_steps, 0),
            history=self.solver.history,
            null_below=self.diagnosis.null_below * self.diagnosis.sizes.gain,
        ).value

    def solve_forward(self, equation: Equation, y: Vector, params: Any, rhs: Vector) -> Vector:
        along = _directional_derivative(equation.residual, y, params)
        return self.solve(lambda w: equation.precondition(along(w, params), params), rhs)


def _change_of_w(equation: Equation, w: Vector, inputs: Any, changes: Any) -> Vector:
    point, law = inputs

    def motion(w: Vector, point: tuple[Vector, Any]) -> Vector:
        jacobian = equation.jacobian_at(*point)
        return jacobian.precondition(jacobian.times(w))

    missed = tangent_of(lambda x: x[0] - equation.start(x[1]) - motion(w, x), point, changes[0])
    return lax.custom_linear_solve(
        lambda w: motion(w, point),
        missed,
        lambda _, rhs: law.solve_forward(equation, *point, rhs),
        law.solve,
    )


def _conserved_part(
    equation: Equation, jacobian: Jacobian, root: Vector, params: Any, change: Any, law: _Law
) -> tuple[Flag, Vector]:
    """Whether y - y0 = P J w has a solution, and if so dy0 + d(P J) w."""
    w = with_derivative(law.w, ((root, params), law), functools.partial(_change_of_w, equation))
    along = _directional_derivative(equation.residual, root, params, change)
    eps, diagnosis = epsilon(root), law.diagnosis

    def is_conserved() -> Flag:
        """`along` may be a finite difference, so it is held against the exact transpose."""
        probe = noise(root)
        image, back = along(law.w, params), jacobian.T.times(probe)
        error = equation.precondition(image, params) - (travel := root - equation.start(params))
        missed, distance, response, size, length = lengths(error, travel, image, root, law.w)
        error = jnp.abs(jnp.sum(lax.stop_gradient(probe * image - back * law.w)))
        rounding = 1e3 * eps * diagnosis.sizes.norm * (length + size)
        enough = eps ** (1 / 3) * distance + 1e3 * eps * size
        return (missed <= enough) & (error <= eps ** (1 / 3) * response + rounding)

    def end(params: Any) -> Vector:
        return equation.start(params) + equation.precondition(along(w, params), params)

    conserved = only_if(law.candidate, is_conserved, jnp.array(False))
    return conserved, only_if(
        conserved, lambda: tangent_of(end, params, change), jnp.zeros_like(root)
    )


def _directional_derivative(
    residual: Callable[[Vector, Any], Vector], y: Vector, params: Any, change: Any = None
) -> Callable[[Vector, Any], Vector]:
    """J w as a function of w and the parameters, which is to be differentiated along `change`."""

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
    smooth = can_trace(lambda: exact(y, params), without=unfit) and (
        change is None or can_trace(lambda: tangent_of(lambda p: exact(y, p), params, change))
    )
    return exact if smooth else by_differences


def _unrolled_tangent(
    equation: Equation, root: Vector, params: Any, change: Any, path_decides: Flag
) -> Vector:
    """The derivative of the steps, in forward mode. It has no part in reverse mode."""

    def follow(needed: Flag, inputs: Any) -> Vector:
        try:
            return tangent_of(lambda p: equation.solve(p, needed), *inputs)
        except (ValueError, NotImplementedError, UnexpectedTracerError):  # It has no rule.
            return jnp.full_like(equation.start(inputs[0]), jnp.nan)

    step = jax.make_jaxpr(lambda: equation.precondition(equation.residual(root, params), params))()
    inputs = params, partition_by_tangent(params, change)[2]
    return forward_only(follow, path_decides, inputs, root, step.effects)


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
        push, drift = lengths(source_term, z)
        first, second = self._solve_twice(jacobian, rhs, push + self.diagnosis.sizes.norm * drift)
        cause = jnp.where(self.path_decides & ~jnp.isfinite(drift), PATH_LOST, first.cause)
        dy = self.solver.value_or_failure(Answer(z + first.value, cause))
        # Only a higher derivative looks at x.
        return jnp.stack([dy, jnp.where(second.cause == SOLVED, second.value, jnp.nan)])

    def solve_transposed(self, _: Any, given: Pair) -> Pair:
        (gradient, other), back, singular = given, self.jacobian.T, self.diagnosis.singular
        rhs = other + only_if(singular, lambda: back.times(back.precondition(gradient)), gradient)
        (norm, gain), (slope, pull) = self.diagnosis.sizes, lengths(gradient, other)
        first, (weights, cause, _) = self._solve_twice(back, rhs, pull + norm * gain * slope)
        null_part = jnp.where(singular, gradient - first.source, -other)
        depends_on_gauge = tree.norm(null_part) > self.diagnosis.inexactness**0.5 * slope
        cause = jnp.where(
            self.path_decides & depends_on_gauge & (cause == SOLVED), PATH_DEPENDENT, cause
        )
        cause = jnp.where(self.conservation_violated & jnp.any(given != 0), SINGULAR, cause)
        return self.solver.value_or_failure(Answer(jnp.stack([weights, null_part]), cause))

    def _into_range(self, x: Vector) -> Vector:
        jacobian = self.jacobian
        return only_if(self.diagnosis.singular, lambda: jacobian.precondition(jacobian.times(x)), x)

    def _solve_twice(self, side: Jacobian, rhs: Vector, scale: Scalar) -> tuple[Answer, Answer]:
        """J u = rhs with u = P t and t in the range of J, then J x = t. If J is regular, x is u.

        The two are rounds of one loop, so that the solver is compiled once.
        """
        diagnosis, solver = self.diagnosis, self.solver
        # At a singular root P itself picks the answer, so it is not shifted.
        precondition = side.shifted_preconditioner(
            jnp.where(diagnosis.singular, 0, diagnosis.sizes.gain)
        )

        def keep_going(carry: tuple[Count, Answer, Answer]) -> Flag:
            done, _, last = carry
            return (done == 0) | (done == 1) & diagnosis.singular & (last.cause == SOLVED)

        def solve_next(carry: tuple[Count, Answer, Answer]) -> tuple[Count, Answer, Answer]:
            done, first, last = carry
            size = jnp.where(done == 0, scale, tree.norm(last.source))
            known = diagnosis.conditioning(size)
            # Whatever the first solve has gathered of the null space is left over in the second.
            later = tree.replace(known, leftover=diagnosis.inexactness**0.5 * size, least=jnp.inf)
            known = tree.where(done == 0, known, later)
            found = solver.solve_with_refinement(side.times, precondition, last.source, known, True)
            return done + 1, tree.where(done == 0, found, first), found

        def solve_built_in() -> tuple[Answer, Answer]:
            blank = Answer(jnp.zeros_like(rhs), jnp.int32(SOLVED), rhs)
            return lax.while_loop(keep_going, solve_next, (jnp.int32(0), blank, blank))[1:]

        def solve_with_users() -> tuple[Answer, Answer]:
            found = solver.solve_general(side.times, precondition, rhs)._replace(source=rhs)
            return found, found

        # A solver from outside would pick its own point in the null space.
        is_given = solver.adjoint.linear_solver is not None
        first, second = (
            lax.cond(diagnosis.singular, solve_built_in, solve_with_users)
            if is_given
            else solve_built_in()
        )
        return _at_fold(diagnosis, rhs, first), _at_fold(diagnosis, rhs, second)
