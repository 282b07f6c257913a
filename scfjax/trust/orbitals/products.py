"""Products of stacks of matrices.

`matmul` drops and restores the axis of a single spin. That triples the operations to trace, and XLA
then makes a kernel for each transposed factor.
"""

from jax import lax
from jaxtyping import Array

from ...core.algebra import matmul


def product(a: Array, b: Array) -> Array:
    """a b."""
    return _contract(a, b, -2) if a.shape[:-2] == b.shape[:-2] else matmul(a, b)


def sum_of_dyads(a: Array, b: Array) -> Array:
    """a bᵀ: the sum of the outer products of their columns."""
    return _contract(a, b, -1) if a.shape[:-2] == b.shape[:-2] else matmul(a, b.mT)


def sandwich(outer: Array, matrices: Array) -> Array:
    """outerᵀ matrices outer."""
    return product(outer.mT, product(matrices, outer))


def expand(outer: Array, matrices: Array) -> Array:
    """outer matrices outerᵀ."""
    return product(outer, sum_of_dyads(matrices, outer))


def _contract(a: Array, b: Array, axis: int) -> Array:
    """The last axis of `a` with this one of `b`."""
    stack, summed = tuple(range(a.ndim - 2)), ((a.ndim - 1,), (b.ndim + axis,))
    return lax.dot_general(a, b, (summed, (stack, stack)), precision="highest")
