"""Loops over bands: one at a time on a CPU, and as many as fit on an accelerator."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...core import architecture
from ...core.scalars import Flag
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
    # The eigensolver holds about 12 complex blocks of bands, and H 3 forms of the projectors.
    blocks = 2 * (12 * bands + 3 * projectors) * waves * jnp.dtype(dtype).itemsize
    return blocks + bands_at_once(bands, shape, dtype) * band_workspace(shape, dtype)


def map_and_sum(
    function: Callable[[Any], tuple[Any, Any]], entries: Any, size: int, zeros: Any = None
) -> tuple[Any, Any]:
    """`function(entry)` gives what to stack, and what to add to `zeros`, for `size` at a time.

    Unlike in `lax.map`, the last batch is filled up with repeats, to need no program of its own.
    """
    count = len(jax.tree.leaves(entries)[0])

    def visit_one(sums: Any, entry: Any) -> Any:
        stacked, terms = function(entry)
        return jax.tree.map(jnp.add, sums, terms), stacked

    def visit_batch(sums: Any, places: Array) -> Any:
        batch = jax.tree.map(lambda x: jnp.asarray(x).at[places].get(mode="clip"), entries)
        stacked, terms = jax.vmap(function)(entries if size == count else batch)
        terms = jax.vmap(zero_unless)(places < count, terms)
        return jax.tree.map(lambda total, x: total + x.sum(0), sums, terms), stacked

    if size == 1:
        sums, stacked = jax.lax.scan(visit_one, zeros, entries)
    elif size == count:
        sums, stacked = visit_batch(zeros, jnp.arange(count))
    else:
        places = jnp.arange(math.ceil(count / size) * size).reshape(-1, size)
        sums, stacked = jax.lax.scan(visit_batch, zeros, places)
        stacked = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], stacked)
    return stacked, sums


def zero_unless(condition: Flag, terms: Any) -> Any:
    return jax.tree.map(lambda x: jnp.where(condition, x, 0), terms)


def map_over_bands(
    function: Callable[[Array], Array], shape: Shape, orbitals: Orbitals, chosen: Chosen | None
) -> Orbitals:
    """Of a linear function that works on a grid. Bands that are not `chosen` must be zero.

    Only bands that come one at a time are skipped: a test costs an accelerator more than an FFT.
    """
    size = bands_at_once(len(orbitals), shape, orbitals.dtype)
    if chosen is None or size > 1:
        return map_and_sum(lambda band: (function(band), None), orbitals, size)[0]
    return jax.lax.map(
        lambda band: jax.lax.cond(band[0], function, jnp.zeros_like, band[1]), (chosen, orbitals)
    )
