"""Loops over bands: one at a time on a CPU, and as many as fit on an accelerator."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...core import architecture
from ...planewave.grid import Shape
from .orbitals import Orbitals

Chosen = Bool[Array, " bands"]


def band_workspace(shape: Shape, dtype: Any) -> int:
    """In bytes, three complex grids: the input of an FFT, its output and its scratch."""
    return 6 * math.prod(shape) * jnp.dtype(dtype).itemsize


def bands_at_once(bands: int, shape: Shape, dtype: Any) -> int:
    return architecture.current().batch_size(bands, band_workspace(shape, dtype))


def point_workspace(bands: int, projectors: int, waves: float, shape: Shape, dtype: Any) -> float:
    """In bytes, for one spin and k-point: blocks of orbitals and projectors, and bands on grids."""
    blocks = 2 * (12 * bands + 3 * projectors) * waves * jnp.dtype(dtype).itemsize
    return blocks + bands_at_once(bands, shape, dtype) * band_workspace(shape, dtype)


def in_batches(step: Callable[[Any, Any, Array], Any], sums: Any, entries: Any, size: int) -> Any:
    """`lax.scan` of `step(sums, batch, counted)`, with `size` of the entries in each batch.

    The last batch is filled up with repeats, which are not `counted`, so that it needs no program
    of its own.
    """
    count = len(jax.tree.leaves(entries)[0])
    if size == count:
        return step(sums, entries, jnp.ones(count, bool))

    def visit(sums: Any, places: Array) -> Any:
        batch = jax.tree.map(lambda x: x.at[places].get(mode="clip"), entries)
        return step(sums, batch, places < count)

    entries = jax.tree.map(jnp.asarray, entries)
    places = jnp.arange(math.ceil(count / size) * size).reshape(-1, size)
    sums, stacked = jax.lax.scan(visit, sums, places)
    return sums, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], stacked)


def mapped(function: Callable[[Any], Any], entries: Any, size: int) -> Any:
    """`lax.map`, with one program for all batches."""
    if size == 1:
        return jax.lax.map(function, entries)
    return in_batches(lambda _, x, __: (None, jax.vmap(function)(x)), None, entries, size)[1]


def sum_where(counted: Bool[Array, " batch"], terms: Array) -> Array:
    return jnp.sum(jnp.where(counted.reshape(-1, *[1] * (terms.ndim - 1)), terms, 0), 0)


def map_over_bands(
    function: Callable[[Array], Array], shape: Shape, orbitals: Orbitals, chosen: Chosen | None
) -> Orbitals:
    """Of a linear function that works on a grid. Bands that are not `chosen` must be zero.

    Only bands that come one at a time are skipped: a test costs an accelerator more than an FFT.
    """
    size = bands_at_once(len(orbitals), shape, orbitals.dtype)
    if chosen is None or size > 1:
        return mapped(function, orbitals, size)
    return jax.lax.map(
        lambda band: jax.lax.cond(band[0], function, jnp.zeros_like, band[1]), (chosen, orbitals)
    )


def sum_over_bands(
    function: Callable[..., Any], zeros: Any, *arrays: Array, chosen: Chosen | None = None
) -> Any:
    """Σ `function(*entries)`, which gives fields like `zeros`, over the `chosen` bands or all."""
    field = jax.tree.leaves(zeros)[0]
    size = bands_at_once(len(arrays[0]), field.shape, field.dtype)

    def add(sums: Any, entries: Any) -> Any:
        return jax.tree.map(jnp.add, sums, function(*entries))

    def add_one(sums: Any, band: Any) -> Any:
        if chosen is None:
            return add(sums, band[1]), None
        return jax.lax.cond(band[0], add, lambda sums, _: sums, sums, band[1]), None

    def add_batch(sums: Any, bands: Any, counted: Array) -> Any:
        counted = counted if chosen is None else counted & bands[0]
        terms = jax.vmap(function)(*bands[1])
        return jax.tree.map(lambda total, x: total + sum_where(counted, x), sums, terms), None

    if size == 1:
        return jax.lax.scan(add_one, zeros, (chosen, arrays))[0]
    return in_batches(add_batch, zeros, (chosen, arrays), size)[0]
