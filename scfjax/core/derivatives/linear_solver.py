"""The linear solve of an implicit derivative. If it fails, it raises or gives NaN."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array

from ..algebra import cast, divide, epsilon, tree
from ..control import only_if
from ..krylov import Operator, Vector, conjugate_gradient, conjugate_residual
from ..scalars import Count, Flag, Real, Scalar
from .adjoints import Implicit

T = TypeVar("T")

SOLVED, OUT_OF_STEPS, SINGULAR, NONFINITE, INACCURATE, NOT_MINIMUM, PATH_DEPENDENT = range(7)
_CAUSES = (
    "",
    "its linear solve ran out of steps. Raise `Implicit(max_steps=...)`, or give the mixer a "
    "preconditioner.",
    "the Jacobian is singular at the solution, and there is no derivative. The solution "
    "is at a fold or a bifurcation, the change breaks a conservation law, or the output depends "
    "on a broken symmetry's direction. If the Jacobian is only nearly singular, tighten `tol`.",
    "its linear solve met NaN or infinity. The function has no finite slope at the solution.",
    "its linear solve did not reach its tolerance. Loosen `Implicit(rtol=...)`, use float64, or "
    "check the `linear_solver` that you gave.",
    "its linear solve found that the Hessian is not positive. The solution is no minimum.",
    "the Jacobian is singular, so the solution is one of many, and this output depends on the "
    "path that the mixer took to it. Use forward mode or `adjoint=scfjax.Unrolled()`, or fix the "
    "gauge in the map. If the Jacobian is only nearly singular, tighten `tol`.",
)
_SLACK = 100  # a true residual within this factor of the tolerance will do


class NullSpace(eqx.Module):
    """What to do about a singular matrix A.

    Attributes:
        below: A direction d with |Ad| at most this times |d| counts as null, and ends the solve.
        leftover: The residual that will then do. A root is not exact, so neither is the system
            exactly consistent.
        rounding: A residual this small is not worth a step.
        twice: As for `conjugate_residual`.
    """

    below: Real = 0.0
    leftover: Real = 0.0
    rounding: Real = 0.0
    twice: Flag | None = None


class LinearSolver(eqx.Module):
    """Each method returns an answer and a cause of failure, for `checked` to act on.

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

    def checked(self, answer: T, cause: Count) -> T:
        failed = self.wanted & (cause != SOLVED)
        if self.throw:
            messages = [f"The implicit derivative failed: {text}" for text in _CAUSES]
            return eqx.branched_error_if(answer, failed, jnp.where(failed, cause, 0), messages)
        return jax.tree.map(lambda x: jnp.where(failed, jnp.nan, x), answer)

    def general(
        self, matvec: Operator, precondition: Operator, rhs: Vector, null: NullSpace = NullSpace()
    ) -> tuple[Vector, Count]:
        if self.adjoint.linear_solver is None:
            return self._by_krylov(matvec, precondition, rhs, null)
        # A solver from outside would pick its own point in the null space.
        return jax.lax.cond(
            False if null.twice is None else null.twice,
            lambda: self._by_krylov(matvec, precondition, rhs, null),
            lambda: self._by_lineax(matvec, precondition, rhs),
        )

    def definite(
        self, matvec: Callable[[Array], Array], precondition: Callable[[Array], Array], rhs: Array
    ) -> tuple[Array, Count]:
        if self.adjoint.linear_solver is not None:
            return self._by_lineax(matvec, precondition, rhs)
        rhs = jnp.where(self.wanted, rhs, 0)
        found = conjugate_gradient(
            matvec,
            rhs,
            lambda residual: (precondition(residual), 0.0),
            rtol=self.rtol(rhs),
            max_steps=self.adjoint.max_steps,
        )
        cases = [found.converged, ~jnp.isfinite(tree.norm(found.value)), ~found.definite]
        return found.value, _first(cases, [SOLVED, NONFINITE, NOT_MINIMUM], OUT_OF_STEPS)

    def _by_krylov(
        self, matvec: Operator, precondition: Operator, rhs: Vector, null: NullSpace
    ) -> tuple[Vector, Count]:
        """Solve, measure the true residual, and solve for that again while it helps."""
        atol = jnp.maximum(self.rtol(rhs) * tree.norm(rhs), null.rounding)

        def operator(x: Vector) -> Vector:
            if null.twice is not None:
                x = only_if(null.twice, lambda: precondition(matvec(x)), x)
            return matvec(x)

        def keep_going(carry: Any) -> Flag:
            _, residual, steps, blocked, gaining = carry
            return (tree.norm(residual) > 3 * atol) & (steps < self.max_steps) & gaining & ~blocked

        def refine(carry: Any) -> Any:
            x, residual, steps, _, _ = carry
            found = conjugate_residual(
                matvec,
                precondition,
                residual,
                atol=atol,
                max_steps=self.max_steps - steps,
                history=self.history,
                null_below=null.below,
                twice=null.twice,
            )
            left = rhs - operator(x + found.value)
            left = jnp.where(jnp.isnan(found.softness), jnp.nan, left)
            gaining = tree.norm(left) < tree.norm(residual) / 2
            return (
                x + found.value,
                left,
                steps + found.num_steps,
                found.softness <= null.below,
                gaining,
            )

        start = jnp.zeros_like(rhs), rhs, jnp.int32(0), jnp.array(False), jnp.array(True)
        x, residual, steps, blocked, _ = jax.lax.while_loop(keep_going, refine, start)
        left = tree.norm(residual)
        singular = (
            blocked if null.twice is None else blocked | (null.twice & (steps < self.max_steps))
        )
        enough = jnp.maximum(_SLACK * atol, jnp.where(singular, null.leftover, 0))
        cases = [~jnp.isfinite(left), left <= enough, blocked, steps >= self.max_steps]
        return x, _first(cases, [NONFINITE, SOLVED, SINGULAR, OUT_OF_STEPS], INACCURATE)

    def _by_lineax(
        self, matvec: Callable[[Array], Array], precondition: Callable[[Array], Array], rhs: Array
    ) -> tuple[Array, Count]:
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
        return size * x, _first([left <= enough], [SOLVED], INACCURATE)


def _first(conditions: list[Flag], causes: list[int], otherwise: int) -> Count:
    return jnp.select(conditions, causes, otherwise).astype(jnp.int32)
