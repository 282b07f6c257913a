"""Preconditioned conjugate gradients.

Lineax's have neither the early exits that Newton methods need nor a count of the preconditioner's
cost.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..algebra import divide, tree
from ..control import while_loop
from ..scalars import Count, Flag, Real, Scalar


class LinearSolution(eqx.Module):
    """The outcome of `conjugate_gradient`.

    Attributes:
        value: The answer so far. If the very first curvature was not positive, this is the
            preconditioned right-hand side, which still points downhill.
        converged: Whether the residual met the tolerance.
        definite: Whether every curvature met was positive.
        num_steps: Products with the matrix, and applications of the preconditioner.
        cost: The sum of the costs that the preconditioner reported.
    """

    value: Array
    converged: Flag
    definite: Flag
    num_steps: Count
    cost: Scalar


def conjugate_gradient(
    matvec: Callable[[Array], Array],
    rhs: Array,
    precondition: Callable[[Array], tuple[Array, Real]],
    *,
    rtol: Real,
    max_steps: int,
    least_change: Real = 0.0,
) -> LinearSolution:
    """Solve `matvec(x) = rhs` from x = 0, for a symmetric `matvec`.

    Stops when the residual is `rtol` of the first, when its norm changes by less than the
    fraction `least_change` in a step, or when the curvature is not positive. Each direction is
    made conjugate to the last one, as by Polak and Ribière's β, so the preconditioner may vary.
    """
    first = tree.norm(rhs)
    zero = jnp.zeros_like(first)

    def keep_going(carry: Any) -> Flag:
        out, *_, moving = carry
        return ~out.converged & out.definite & moving

    def body(carry: Any) -> Any:
        out, residual, direction, image, curvature, last_norm, _ = carry
        smoothed, cost = precondition(residual)
        product = tree.dot(residual, smoothed)
        direction = smoothed - divide(tree.dot(smoothed, image), curvature) * direction
        image = matvec(direction)
        curvature = tree.dot(direction, image)
        definite = curvature > 0
        length = jnp.where(definite, divide(product, curvature), out.num_steps == 0)
        residual = residual - length * image
        size = tree.norm(residual)
        out = LinearSolution(
            out.value + length * direction,
            definite & (size <= rtol * first),
            definite,
            out.num_steps + 1,
            out.cost + cost,
        )
        moving = jnp.abs(size - last_norm) >= least_change * last_norm
        return out, residual, direction, image, curvature, size, moving

    start = LinearSolution(jnp.zeros_like(rhs), first == 0, jnp.array(True), jnp.int32(0), zero)
    carry = (start, rhs, start.value, start.value, zero, first, jnp.array(True))
    return while_loop(keep_going, body, carry, max_steps)[0]
