"""Preconditioned conjugate gradients.

Lineax's have neither the early exits that Newton methods need nor a count of the preconditioner's
cost.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..algebra import divide, sqrt, tree
from ..control import while_loop
from ..scalars import Count, Flag, Real, Scalar


class LinearSolution(eqx.Module):
    """The outcome of `conjugate_gradient`.

    Attributes:
        value: The answer so far. If the very first curvature was not positive, this is the
            preconditioned right-hand side, which still points downhill.
        residual_norm: At that answer.
        converged: Whether the residual met the tolerance.
        definite: Whether every curvature met was positive.
        num_steps: Products with the matrix, and applications of the preconditioner.
        cost: The sum of the costs that the preconditioner reported.
    """

    value: Array
    residual_norm: Scalar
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
    indefinite: bool = False,
    dot: Callable[[Array, Array], Array] = tree.dot,
) -> LinearSolution:
    """Solve `matvec(x) = rhs` from x = 0, for a symmetric `matvec`.

    Stops when the residual is `rtol` of the first, when its norm changes by less than the
    fraction `least_change` in a step, or when the curvature is not positive, unless the matrix may
    be `indefinite`. Each direction is made conjugate to the last one, as by Polak and Ribière's β,
    so the preconditioner may vary.

    If `dot` gives an array that broadcasts against `rhs`, each entry is a system with steps of its
    own. `matvec` gets zeros for those that have converged.
    """
    first = sqrt(dot(rhs, rhs))
    zeros, yes = jnp.zeros_like(rhs), jnp.ones_like(first, bool)

    def keep_going(carry: Any) -> Flag:
        out, *_, moving = carry
        return jnp.any(~out.converged) & jnp.all(out.definite & moving)

    def body(carry: Any) -> Any:
        out, residual, direction, image, curvature, _ = carry
        smoothed, cost = precondition(residual)
        direction = smoothed - divide(dot(smoothed, image), curvature) * direction
        direction = jnp.where(out.converged, 0, direction) if first.ndim else direction
        image = matvec(direction)
        curvature = dot(direction, image)
        definite = (curvature > 0) | out.converged | indefinite
        length = jnp.where(definite, divide(dot(residual, smoothed), curvature), out.num_steps == 0)
        residual = residual - length * image
        size = sqrt(dot(residual, residual))
        moving = jnp.abs(size - out.residual_norm) >= least_change * out.residual_norm
        out = LinearSolution(
            out.value + length * direction,
            size,
            definite & (size <= rtol * first),
            definite,
            out.num_steps + 1,
            out.cost + cost,
        )
        return out, residual, direction, image, curvature, moving

    start = LinearSolution(zeros, first, first == 0, yes, jnp.int32(0), jnp.zeros((), first.dtype))
    carry = start, rhs, zeros, zeros, jnp.zeros_like(first), yes
    return while_loop(keep_going, body, carry, max_steps)[0]
