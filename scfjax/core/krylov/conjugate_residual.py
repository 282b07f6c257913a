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

from ..algebra import Ring, divide, matmul, tree
from ..scalars import Count, Flag, Real, Scalar

Vector: TypeAlias = Float[Array, " unknowns"]
Operator: TypeAlias = Callable[[Vector], Vector]


class Descent(eqx.Module):
    """How far `conjugate_residual` has come.

    Attributes:
        value: The answer so far.
        residual: By recurrence, so it can be smaller than the true one.
        num_steps: Products with the matrix A.
        softest: Of all directions d, the unit one with the least |Ad|.
        softness: That |Ad|.
    """

    value: Vector
    residual: Vector
    num_steps: Count
    softest: Vector
    softness: Scalar


class _Direction(NamedTuple):
    image: Vector  # A direction
    direction: Vector
    preimage: Vector | None  # x with P A x = direction


def conjugate_residual(
    matvec: Operator,
    precondition: Operator,
    rhs: Vector,
    *,
    atol: Real,
    max_steps: Count | int,
    history: int,
    null_below: Real,
    twice: Flag | None = None,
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
        twice: Solve A P A x = `rhs` instead, still at one product a step. All directions then lie
            in the range of P A, so a singular A does no harm (Calvetti, Lewis and Reichel, 2000).
    """
    zeros = jnp.zeros_like(rhs)
    blank = _Direction(zeros, zeros, None if twice is None else zeros)
    in_range = jnp.array(False) if twice is None else twice

    def keep_going(carry: tuple[Descent, Ring, _Direction]) -> Flag:
        out = carry[0]
        unsolved = tree.norm(out.residual) > atol
        return unsolved & (out.softness > null_below) & (out.num_steps < max_steps)

    def step(carry: tuple[Descent, Ring, _Direction]) -> tuple[Descent, Ring, _Direction]:
        out, past, seed = carry
        direction = precondition(seed.image)
        new = _Direction(matvec(direction), direction, None if twice is None else seed.direction)
        new = _orthogonal_to(past, new)
        size, length = tree.norm(new.image), tree.norm(new.direction)
        softness = jnp.where(length == 0, 0, size / length)
        # The first product only carries the right-hand side into the range.
        take = (softness > null_below) & ~(in_range & (out.num_steps == 0))
        softest = jnp.where(softness < out.softness, divide(new.direction, length), out.softest)

        new = jax.tree.map(lambda part: divide(part, size), new)
        share = jnp.where(take, tree.dot(new.image, out.residual), 0)
        change = new.direction if twice is None else jnp.where(twice, new.preimage, new.direction)  # pyright: ignore[reportArgumentType]
        residual = out.residual - share * new.image
        # A residual that has hardly changed would give the same direction again.
        stuck = jnp.abs(share) < 0.1 * tree.norm(out.residual)
        seed = new._replace(image=jnp.where(stuck | in_range, new.image, residual))
        softness = jnp.minimum(softness, out.softness)
        out = Descent(out.value + share * change, residual, out.num_steps + 1, softest, softness)
        return out, past.push(new, take), seed

    start = Descent(zeros, rhs, jnp.int32(0), zeros, jnp.full((), jnp.inf, rhs.dtype))
    past = Ring.empty(blank, min(history, rhs.size))
    return jax.lax.while_loop(keep_going, step, (start, past, blank._replace(image=rhs)))[0]


def _orthogonal_to(past: Ring, new: _Direction) -> _Direction:
    """Take the past images out of the new one, twice for accuracy. Unused slots hold zeros."""
    images = past.rows.image
    first = matmul(images, new.image)
    image = new.image - matmul(first, images)
    second = matmul(images, image)
    others = jax.tree.map(lambda x, rows: x - matmul(first + second, rows), new[1:], past.rows[1:])
    return _Direction(image - matmul(second, images), *others)
