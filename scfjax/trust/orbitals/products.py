"""Products of stacks of matrices, of which one may be transposed.

Told of the transposition, XLA makes no kernel for it. With `matmul` and a single spin it does.
"""

from jax import lax
from jaxtyping import Array

from ...core.algebra import matmul


def overlaps(a: Array, b: Array) -> Array:
    """aᵀ b: the inner products of their columns."""
    return _contract(a, b, -2, -2)


def sum_of_dyads(a: Array, b: Array) -> Array:
    """a bᵀ: the sum of the outer products of their columns."""
    return _contract(a, b, -1, -1)


def product(a: Array, b: Array) -> Array:
    """a b."""
    return _contract(a, b, -1, -2)


def sandwich(outer: Array, matrices: Array) -> Array:
    """outerᵀ matrices outer."""
    return overlaps(outer, product(matrices, outer))


def expand(outer: Array, matrices: Array) -> Array:
    """outer matrices outerᵀ."""
    return product(outer, sum_of_dyads(matrices, outer))


def _contract(a: Array, b: Array, left: int, right: int) -> Array:
    if a.shape[:-2] != b.shape[:-2]:
        return matmul(a if left == -1 else a.mT, b if right == -2 else b.mT)
    stack, summed = tuple(range(a.ndim - 2)), ((a.ndim + left,), (b.ndim + right,))
    return lax.dot_general(a, b, (summed, (stack, stack)), precision="highest")
