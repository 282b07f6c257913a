"""Arithmetic that keeps its accuracy on every device, and a finite derivative at zero."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array


def matmul(a: Any, b: Any) -> Array:
    """The matrix product at full precision, which is not the default on accelerators."""
    return jnp.matmul(a, b, precision="highest")


@jax.jit
def divide(top: Any, bottom: Any, otherwise: Any = 0.0) -> Array:
    """`top / bottom`, with `otherwise` and a finite derivative where `bottom` is zero."""
    nonzero = bottom != 0
    return jnp.where(nonzero, top / jnp.where(nonzero, bottom, 1), otherwise)


@jax.jit
def sqrt(x: Any) -> Array:
    """The square root of max(x, 0), with a zero derivative at zero. NaN stays NaN."""
    empty = x <= 0
    return jnp.where(empty, 0, jnp.sqrt(jnp.where(empty, 1, x)))


def diagonal(matrix: Array) -> Array:
    """That of a square matrix, as a slice, which compiles to less than `jnp.diag`'s gather."""
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def inverse_lengths(gram: Array) -> Array:
    """1/|column| from a matrix of inner products, and zero for an empty column."""
    return divide(1, sqrt(diagonal(gram)))


def pointwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """A function of each entry, whose derivative is one factor however long its formula is.

    That compiles far sooner than reverse mode through the formula. The arguments broadcast, and
    each that varies has a factor of its own.
    """
    staged = jax.jit(function)

    @functools.cache
    def slope(index: int) -> Callable[..., Array]:
        def partial(*args: Array) -> Array:
            before, x, after = args[:index], args[index], args[index + 1 :]
            return jax.jvp(lambda x: staged(*before, x, *after), (x,), (jnp.ones_like(x),))[1]

        return pointwise(partial)

    def rule(args: Any, tangents: Any) -> tuple[Array, Array]:
        moving = [(i, t) for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
        return ruled(*args), functools.reduce(jnp.add, (t * slope(i)(*args) for i, t in moving))

    ruled = jax.custom_jvp(staged)
    ruled.defjvp(rule, symbolic_zeros=True)
    return ruled
