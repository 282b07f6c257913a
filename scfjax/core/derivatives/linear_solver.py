"""The linear solve of an implicit derivative. If it fails, it raises or gives NaN."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algebra import cast, divide, epsilon, tree
from ..krylov import Operator, Vector, conjugate_gradient, conjugate_residual, lengths
from ..scalars import Count, Flag, Real, Scalar
from .adjoints import Implicit

SOLVED, OUT_OF_STEPS, SINGULAR, NONFINITE, INACCURATE, NOT_MINIMUM, PATH_DEPENDENT, PATH_LOST = (
    range(8)
)
_CAUSES = (
    "",
    "its linear solve ran out of steps. Raise `Implicit(max_steps=...)`, or give the mixer a "
    "preconditioner.",
    "the Jacobian is singular at the solution, and there is no derivative. The solution "
    "is at a fold or a bifurcation, the change breaks a conservation law, or the output depends "
    "on a broken symmetry's direction. If the Jacobian is only nearly singular, tighten `tol`.",
    "its linear solve met NaN or infinity. The function has no finite slope at the solution.",
    "its linear solve did not reach its tolerance. The system is too stiff for this floating-"
    "point type, or the `linear_solver` that you gave is wrong for it.",
    "its linear solve found that the Hessian is not positive. The solution is no minimum.",
    "the Jacobian is singular, so the solution is one of many, and this output depends on the "
    "path that the mixer took to it. Use `adjoint=scfjax.Unrolled()`, or forward mode for a first "
    "derivative, or fix the gauge in the map. If the Jacobian is only nearly singular, tighten "
    "`tol`.",
    "the Jacobian is singular, so the solution is one of many, and forward mode cannot follow the "
    "mixer's path to it here: not twice over, nor through a function that has no forward rule. For "
    "an output that is the same at all of them, use `jax.grad` or `jax.hessian`. Otherwise use "
    "`adjoint=scfjax.Unrolled()`, or fix the gauge in the map.",
)
_SLACK = 100  # a true residual within this factor of the tolerance will do
_RETREAT = 10  # how far above the least possible residual a singular system is left
_ERROR = 1e3  # the most that the error may exceed `rtol` by, where the stiffness is known


class Conditioning(eqx.Module):
    """What is known of the matrix A. A small residual alone does not make an answer right.

    Attributes:
        null_below: A direction d with |Ad| at most this times |d| counts as null.
        leftover: The residual that will do if a null direction is met. A root is not exact, so
            neither is the system exactly consistent.
        negligible: A residual this small is not worth a step.
        rounding: The error of a product, over the length of the vector.
        least: The least singular value, which turns a residual into an error.
    """

    null_below: Real = 0.0
    leftover: Real = 0.0
    negligible: Real = 0.0
    rounding: Real = 0.0
    least: Real = float("inf")


class Answer(NamedTuple):
    value: Array
    cause: Count  # of a failure, or `SOLVED`
    source: Any = None  # P⁻¹ value, if asked for


class _Refinement(NamedTuple):
    value: Vector
    source: Vector | None
    residual: Vector  # the true one
    sizes: Float[Array, "2"]  # the norms of the residual and of the value
    floor: Scalar  # no residual below this is sought
    steps: Count
    blocked: Flag
    gaining: Flag


class LinearSolver(eqx.Module):
    """Each method returns an `Answer`, for `value_or_failure` to act on.

    Attributes:
        adjoint: The user's settings.
        wanted: False if the solve itself failed, so that there is nothing to differentiate.
        throw: Whether a failure raises.
        history: Krylov directions to keep.
    """

    adjoint: Implicit
    wanted: Flag
    throw: bool = eqx.field(static=True)
    history: int = eqx.field(default=50, static=True)

    @property
    def max_steps(self) -> Count:
        return jnp.where(self.wanted, jnp.int32(self.adjoint.max_steps), 0)

    def rtol(self, like: Array) -> Scalar:
        return jnp.asarray(self.adjoint.tolerance(like), like.dtype)

    def value_or_failure(self, found: Answer) -> Array:
        answer, cause, _ = found
        failed = self.wanted & (cause != SOLVED)
        if self.throw:
            messages = [f"The implicit derivative failed: {text}" for text in _CAUSES]
            return eqx.branched_error_if(answer, failed, jnp.where(failed, cause, 0), messages)
        return jnp.where(failed, jnp.nan, answer)

    def solve_general(
        self,
        matvec: Operator,
        precondition: Operator,
        rhs: Vector,
        known: Conditioning = Conditioning(),
    ) -> Answer:
        if self.adjoint.linear_solver is None:
            return self.solve_with_refinement(matvec, precondition, rhs, known)
        return self._by_lineax(matvec, precondition, rhs)

    def solve_symmetric(
        self,
        matvec: Callable[[Array], Array],
        precondition: Callable[[Array], Array],
        rhs: Array,
        *,
        definite: bool = True,
    ) -> Answer:
        """It fails if the matrix should be positive `definite`, and turns out not to be."""
        if self.adjoint.linear_solver is not None:
            return self._by_lineax(matvec, precondition, rhs)
        rhs = jnp.where(self.wanted, rhs, 0)
        found = conjugate_gradient(
            matvec,
            rhs,
            lambda residual: (precondition(residual), 0.0),
            rtol=self.rtol(rhs),
            max_steps=self.adjoint.max_steps,
            indefinite=not definite,
        )
        cases = [found.converged, ~jnp.isfinite(tree.norm(found.value)), ~found.definite]
        return Answer(found.value, _first(cases, [SOLVED, NONFINITE, NOT_MINIMUM], OUT_OF_STEPS))

    def solve_with_refinement(
        self,
        matvec: Operator,
        precondition: Operator,
        rhs: Vector,
        known: Conditioning,
        with_source: bool = False,
    ) -> Answer:
        """Solve, measure the true residual, and solve for that again while it helps."""
        rtol, zeros = self.rtol(rhs), jnp.zeros_like(rhs)
        first = lengths(rhs, zeros)
        atol = rtol * first[0]

        def target(now: _Refinement) -> Scalar:
            """The residual at which the error of a stiff system is small too."""
            bound = jnp.minimum(_ERROR * rtol, 1e-3) * known.least * now.sizes[1]
            return jnp.maximum(jnp.where(bound > 0, jnp.minimum(atol, bound), atol), now.floor)

        def keep_going(now: _Refinement) -> Flag:
            unsolved = now.sizes[0] > jnp.where(now.steps == 0, 1, 3) * target(now)
            return unsolved & (now.steps < self.max_steps) & now.gaining

        def refine(now: _Refinement) -> _Refinement:
            found = conjugate_residual(
                matvec,
                precondition,
                now.residual,
                atol=target(now),
                max_steps=self.max_steps - now.steps,
                history=self.history,
                null_below=known.null_below,
                with_source=with_source,
            )
            value, source = jax.tree.map(jnp.add, now[:2], (found.value, found.source))
            residual = jnp.where(jnp.isnan(found.least), jnp.nan, rhs - matvec(value))
            sizes, steps = lengths(residual, value), now.steps + found.num_steps
            left, gaining = sizes[0], sizes[0] < now.sizes[0] / 2
            solved = _Refinement(
                value, source, residual, sizes, now.floor, steps, jnp.array(False), gaining
            )
            # On its way to a null direction, the answer has gathered some of it. Stop sooner.
            retry = (left <= known.leftover) & ~now.blocked
            floor = jnp.where(retry, _RETREAT * left, now.floor)
            undone = now._replace(floor=floor, steps=steps, blocked=jnp.array(True), gaining=retry)
            return tree.where(found.least <= known.null_below, undone, solved)

        floor = jnp.asarray(known.negligible, rhs.dtype)
        start = zeros, zeros if with_source else None, rhs, first, floor, jnp.int32(0)
        end = jax.lax.while_loop(
            keep_going, refine, _Refinement(*start, jnp.array(False), jnp.array(True))
        )
        (left, length), spent = end.sizes, end.steps >= self.max_steps
        rounding = jnp.minimum(known.rounding * length, 1e-3 * first[0])
        enough = jnp.where(
            spent, _SLACK * target(end._replace(floor=0)), jnp.maximum(_SLACK * atol, rounding)
        )
        cases = [
            ~jnp.isfinite(left),
            left <= jnp.maximum(enough, 3 * end.floor),
            spent,
            end.blocked,
        ]
        cause = _first(cases, [NONFINITE, SOLVED, OUT_OF_STEPS, SINGULAR], INACCURATE)
        return Answer(end.value, cause, end.source)

    def _by_lineax(
        self, matvec: Callable[[Array], Array], precondition: Callable[[Array], Array], rhs: Array
    ) -> Answer:
        import lineax as lx

        solver: Any = cast(self.adjoint.linear_solver, rhs.dtype)
        size = tree.norm(rhs)
        unit = divide(rhs, size)  # so that the solver's absolute tolerance has a meaning

        def as_operator(function: Callable[[Array], Array]) -> tuple[Any, Scalar]:
            """For a solver that needs a definite matrix, with the sign that makes it positive."""
            if not isinstance(solver, lx.CG | lx.Cholesky):
                return lx.FunctionLinearOperator(function, unit), jnp.ones_like(size)
            sign = jnp.where(tree.dot(unit, function(unit)) < 0, -1, 1).astype(unit.dtype)
            tag = lx.positive_semidefinite_tag
            return lx.FunctionLinearOperator(lambda x: sign * function(x), unit, tag), sign

        operator, sign = as_operator(matvec)
        takes_one = isinstance(solver, lx.CG | lx.GMRES | lx.BiCGStab)
        options = {"preconditioner": as_operator(precondition)[0]} if takes_one else {}
        # Not `lx.linear_solve`, which fails inside `shard_map`.
        x = sign * solver.compute(solver.init(operator, options), unit, options)[0]
        x = jnp.where(size == 0, 0, x)
        left = tree.norm(matvec(x) - unit)
        own = jnp.maximum(getattr(solver, "rtol", None) or 0.0, getattr(solver, "atol", 0.0))
        enough = _SLACK * jnp.maximum(self.rtol(rhs), jnp.minimum(own, epsilon(rhs) ** 0.4))
        return Answer(size * x, _first([left <= enough], [SOLVED], INACCURATE))


def _first(conditions: list[Flag], causes: list[int], otherwise: int) -> Count:
    found = jnp.int32(otherwise)
    for condition, cause in zip(conditions[::-1], causes[::-1], strict=True):
        found = jnp.where(condition, cause, found)
    return found
