"""Algebra on pytrees."""

import functools
import operator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..scalars import Scalar
from .arithmetic import sqrt

T = TypeVar("T")


def dot(a: PyTree, b: PyTree) -> Scalar:
    """Re <a, b>: a complex entry counts as two real ones."""
    products = jax.tree.map(lambda x, y: jnp.vdot(x, y, precision="highest").real, a, b)
    return total(products)


def total(tree: PyTree) -> Any:
    """The sum of the leaves."""
    return functools.reduce(operator.add, jax.tree.leaves(tree))


def norm(a: PyTree) -> Scalar:
    return sqrt(dot(a, a))


def where(condition: Any, a: T, b: T) -> T:
    """`jnp.where`, leaf by leaf."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def branch(condition: Any, a: T, b: T) -> T:
    """The value of `where`, by one `lax.cond`: for many scalars that compiles far faster."""
    return jax.lax.cond(condition, lambda: a, lambda: b)


def stop_gradient(tree: T) -> T:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def replace(module: T, **changes: Any) -> T:
    """A copy of an Equinox module with some of its fields replaced."""
    copy = object.__new__(type(module))
    fields = vars(module)
    if unknown := changes.keys() - fields.keys():
        raise AttributeError(f"{type(module).__name__} has no field {sorted(unknown)}.")
    vars(copy).update(fields, **changes)
    return copy


def floats_as_arrays(tree: T) -> T:
    """So that a new float does not recompile. Integers stay static: they may be shapes."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float | complex) else x, tree)


def layout(tree: PyTree) -> Any:
    """All that must agree for pytrees to be stacked."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves]
