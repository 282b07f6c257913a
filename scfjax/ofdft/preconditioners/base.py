"""What a preconditioner is, and the parts that several share."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from ...core.checks import naming_misfits, require_shape
from ...core.scalars import Real
from ...planewave.grid import Field, Kernel
from ..functional import Problem
from ..sphere import Point

Inverse = Callable[[Field], tuple[Field, Real]]


class AbstractPreconditioner(eqx.Module):
    """A positive definite model M of the Hessian."""

    to_scale: ClassVar[bool] = True
    """Whether M has the Hessian's size as well as its shape. If not, L-BFGS rescales it."""

    def prepare(self, problem: Problem) -> Any:
        """Whatever does not depend on the density. It is computed once."""
        return None

    def update(self, problem: Problem, point: Point, prepared: Any) -> tuple[Any, Real]:
        """`prepared` after a step, for a model that follows the density, and the FFTs it took."""
        return prepared, 0.0

    @abc.abstractmethod
    def at(self, problem: Problem, point: Point, prepared: Any) -> tuple[Inverse, Real]:
        """M⁻¹ at a point, and the FFTs that setting it up took.

        M⁻¹ maps a vector to the result and the FFTs that it took.
        """


class AbstractReciprocal(AbstractPreconditioner):
    """A preconditioner that is diagonal in reciprocal space. A subclass gives the diagonal."""

    @abc.abstractmethod
    def diagonal(self, problem: Problem) -> Kernel:
        """M(q). Where it is zero or infinite at q = 0, return 0 there."""

    def prepare(self, problem: Problem) -> Kernel:
        with naming_misfits(f"`{type(self).__name__}.diagonal`", problem.grid.q_squared):
            diagonal, shape = self.diagonal(problem), problem.grid.q_squared.shape
        if not eqx.is_array_like(diagonal) or not _broadcasts(jnp.shape(diagonal), shape):
            advice = "That is the shape of `problem.grid.q_squared`."
            require_shape(f"`{type(self).__name__}.diagonal`", diagonal, shape, advice)
        return inverse_kernel(problem, diagonal)

    def at(self, problem: Problem, point: Point, prepared: Kernel) -> tuple[Inverse, Real]:
        return convolution(problem, prepared), 0.0


def _broadcasts(shape: tuple[int, ...], other: tuple[int, ...]) -> bool:
    return all(m in (1, n) for m, n in zip(shape[::-1], other[::-1], strict=False))


def inverse_kernel(problem: Problem, diagonal: Kernel) -> Kernel:
    """1/M(q). q = 0, where M may be singular, borrows the entry of the longest wave."""
    q_squared = problem.grid.q_squared
    longest = jnp.min(jnp.where(q_squared > 0, q_squared, jnp.inf))
    chosen = (q_squared > 0) & (q_squared < 1.001 * longest)
    return 1 / jnp.where(q_squared > 0, diagonal, jnp.mean(diagonal, where=chosen))


def convolution(problem: Problem, kernel: Kernel) -> Inverse:
    return lambda vector: (problem.grid.convolve(kernel, vector), 2.0 * problem.electrons.size)


def uniform_hartree(problem: Problem) -> Kernel:
    """J0 = 16πρ0/q²."""
    return 4 * problem.mean_density * problem.grid.coulomb
