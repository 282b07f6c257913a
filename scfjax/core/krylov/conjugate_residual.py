"""Generalised conjugate residuals, for any square system (Eisenstat, Elman and Schultz, 1983).

While its history lasts this gives GMRES's iterates. Then it drops the oldest direction where GMRES
would restart, so that it does not stall on a stiff, nearly symmetric system. It takes an inexact
preconditioner, and its directions reveal a null vector. Lineax's GMRES does none of the three.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algebra import Ring, diagonal, divide, matmul, tree
from ..scalars import Count, Flag, Real, Scalar

Vector: TypeAlias = Float[Array, " unknowns"]
Operator: TypeAlias = Callable[[Vector], Vector]


class Descent(eqx.Module):
    """How far `conjugate_residual` has come.

    Attributes:
        value: The answer so far.
        source: If asked for, the vector that the preconditioner maps to `value`.
        residual: By recurrence, so it can be smaller than the true one.
        num_steps: Products with the matrix A.
        softest: Of all directions d, the unit one with the least |Ad|.
        least: That |Ad|.
    """

    value: Vector
    source: Vector | None
    residual: Vector
    num_steps: Count
    softest: Vector
    least: Scalar


class _Direction(NamedTuple):
    image: Vector  # A direction
    direction: Vector  # P source
    source: Vector | None


def conjugate_residual(
    matvec: Operator,
    precondition: Operator,
    rhs: Vector,
    *,
    atol: Real,
    max_steps: Count | int,
    history: int,
    null_below: Real,
    with_source: bool = False,
) -> Descent:
    """Solve A x = `rhs` from x = 0, preconditioned by P from the right.

    Args:
        matvec: A.
        precondition: P.
        rhs: The right-hand side.
        atol: Stop when the residual is this small.
        max_steps: The limit on products with A.
        history: Directions to keep.
        null_below: Stop short of a direction with |Ad| at most this times |d|.
        with_source: Also give P⁻¹ x, which takes a third history.
    """
    zeros = jnp.zeros_like(rhs)
    blank = _Direction(zeros, zeros, zeros if with_source else None)

    def keep_going(carry: tuple[Descent, Ring, Vector]) -> Flag:
        out = carry[0]
        unsolved = jnp.sqrt(tree.dot(out.residual, out.residual)) > atol
        return unsolved & (out.least > null_below) & (out.num_steps < max_steps)

    def step(carry: tuple[Descent, Ring, Vector]) -> tuple[Descent, Ring, Vector]:
        out, past, seed = carry
        direction = precondition(seed)
        new = _Direction(matvec(direction), direction, seed if with_source else None)
        new = _orthogonal_to(past, new)
        products = gram_matrix(new.image, new.direction, out.residual)
        size, length, left = jnp.sqrt(diagonal(products))
        least = jnp.where(length == 0, 0, size / length)
        softest = jnp.where(least < out.least, divide(new.direction, length), out.softest)

        new = jax.tree.map(lambda part: divide(part, size), new)
        share = jnp.where(least > null_below, products[0, 2] / size, 0)
        value, source = jax.tree.map(lambda x, d: x + share * d, (out.value, out.source), new[1:])
        residual = out.residual - share * new.image
        # A residual that has hardly changed would give the same direction again.
        seed = jnp.where(jnp.abs(share) < 0.1 * left, new.image, residual)
        least = jnp.minimum(least, out.least)
        return (
            Descent(value, source, residual, out.num_steps + 1, softest, least),
            past.write(new).advance(),
            seed,
        )

    start = Descent(zeros, blank.source, rhs, jnp.int32(0), zeros, jnp.full((), jnp.inf, rhs.dtype))
    past = Ring.empty(blank, min(history, rhs.size))
    return jax.lax.while_loop(keep_going, step, (start, past, rhs))[0]


def gram_matrix(*vectors: Vector) -> Float[Array, "count count"]:
    """All their inner products in one kernel, where each on its own would compile to three."""
    rows = jnp.stack(vectors)
    return jnp.einsum("in,jn->ij", rows, rows, precision="highest")


def lengths(*vectors: Vector) -> Float[Array, " count"]:
    """Their norms, likewise. These have no derivative."""
    return jnp.sqrt(diagonal(gram_matrix(*tree.stop_gradient(vectors))))


def _orthogonal_to(past: Ring, new: _Direction) -> _Direction:
    """Take the past images out of the new one, twice for accuracy. Unused slots hold zeros."""
    images = past.rows.image
    first = matmul(images, new.image)
    image = new.image - matmul(first, images)
    second = matmul(images, image)
    others = jax.tree.map(lambda x, rows: x - matmul(first + second, rows), new[1:], past.rows[1:])
    return _Direction(image - matmul(second, images), *others)
