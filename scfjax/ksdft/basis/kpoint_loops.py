"""Loops over spins and k-points: shared out over devices, and in batches on each.

Each device runs loops of its own, so they meet only to add up fields. Where they do not divide the
spins or the k-points, those are padded here, and no caller sees it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from ...core import architecture
from ...core.devices import on_every
from .batches import in_batches, mapped, sum_where

_AXES = "spins", "k"
_BY_SPIN, _BY_K, _BY_BOTH = PartitionSpec("spins"), PartitionSpec("k"), PartitionSpec(*_AXES)


def arranged(line: Mesh | None, spins: int, points: int) -> Mesh | None:
    """The devices by spin and k, so that the busiest has least to do, and with least padding."""
    if line is None:
        return None

    def cost(rows: int) -> tuple[int, bool]:
        columns = line.size // rows
        return spins // rows * math.ceil(points / columns), points % columns > 0

    rows = min((n for n in (1, spins) if line.size % n == 0), key=cost)
    return Mesh(line.devices.reshape(rows, -1), _AXES)


def layout(devices: Mesh | None) -> tuple[int, int]:
    """How many share the spins, and how many the k-points."""
    return (1, 1) if devices is None else (devices.shape["spins"], devices.shape["k"])


def spread(devices: Mesh | None, orbitals: Array) -> Array:
    """Keep each spin and k-point on the device that works on it."""
    if devices is None:
        return orbitals
    return jax.lax.with_sharding_constraint(orbitals, NamedSharding(devices, _BY_BOTH))


def padded(arrays: Any, *multiples: int) -> Any:
    """With zeros at the end of the first axes."""

    def pad(x: Array) -> Array:
        extra = [(0, -n % m) for n, m in zip(x.shape, multiples, strict=False)]
        return (
            jnp.pad(x, extra + [(0, 0)] * (x.ndim - len(extra))) if any(n for _, n in extra) else x
        )

    return jax.tree.map(pad, arrays)


class Sweep(NamedTuple):
    """The devices, as `arranged` gives them, and the bytes that one spin and k-point works in."""

    devices: Mesh | None
    workspace: float

    def over_k(self, function: Callable[[Any], Array], entries: Any) -> Array:
        def on_device(entries: Any) -> Array:
            return mapped(function, entries, self._at_once(len(jax.tree.leaves(entries)[0])))

        if self.devices is None:
            return on_device(entries)
        points = len(jax.tree.leaves(entries)[0])
        shared_out = self._shared_out(on_device, _BY_K, _BY_K)
        return shared_out(padded(entries, layout(self.devices)[1]))[:points]

    def over_spins_and_k(
        self,
        function: Callable[..., Any],
        *arrays: Array,
        by_spin: Any = None,
        by_k: Any = None,
        zeros: Any = None,
    ) -> tuple[Any, Any]:
        """`function(of_spin, of_k, *entries)` for each entry of `arrays`, which start with both.

        It returns what is to be stacked, and what is to be added to the spin's entry of `zeros`.
        """
        (spins, points), (rows, columns) = arrays[0].shape[:2], layout(self.devices)
        real = np.ones((spins, points), bool)
        if self.devices is None:
            return self._on_device(function, real, arrays, by_spin, by_k, zeros)

        def on_device(*shares: Any) -> Any:
            stacked, sums = self._on_device(function, *shares)
            return stacked, jax.lax.psum(sums, "k")

        specs = _BY_BOTH, _BY_BOTH, _BY_SPIN, _BY_K, _BY_SPIN
        stacked, sums = self._shared_out(on_device, specs, (_BY_BOTH, _BY_SPIN))(
            *padded((real, arrays), rows, columns),
            padded(on_every(self.devices, by_spin), rows),
            padded(by_k, columns),
            padded(zeros, rows),
        )
        return (
            jax.tree.map(lambda x: x[:spins, :points], stacked),
            jax.tree.map(lambda x: x[:spins], on_every(self.devices, sums)),
        )

    def _on_device(
        self,
        function: Callable[..., Any],
        real: Any,
        arrays: Any,
        by_spin: Any,
        by_k: Any,
        zeros: Any,
    ) -> tuple[Any, Any]:
        spins, points = real.shape
        size = self._at_once(spins * points)

        def at_point(index: Array, entries: Any) -> Any:
            of_spin = jax.tree.map(lambda x: jnp.asarray(x)[index // points], by_spin)
            of_k = jax.tree.map(lambda x: jnp.asarray(x)[index % points], by_k)
            return function(of_spin, of_k, *entries)

        def visit_one(sums: Any, point: Any) -> Any:
            index, is_real, entries = point
            stacked, added = at_point(index, entries)
            if self.devices is not None:
                added = jax.tree.map(lambda x: jnp.where(is_real, x, 0), added)
            return jax.tree.map(lambda s, x: s.at[index // points].add(x), sums, added), stacked

        def visit_batch(sums: Any, batch: Any, counted: Array) -> Any:
            indices, is_real, entries = batch
            stacked, added = jax.vmap(at_point)(indices, entries)
            owned = counted & is_real & (indices // points == jnp.arange(spins)[:, None])
            by_owner = jax.vmap(sum_where, (0, None))
            return jax.tree.map(lambda s, x: s + by_owner(owned, x), sums, added), stacked

        flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (real, arrays))
        flat = jnp.arange(spins * points), *flat
        if size == 1:
            sums, stacked = jax.lax.scan(visit_one, zeros, flat)
        else:
            sums, stacked = in_batches(visit_batch, zeros, flat, size)
        return jax.tree.map(lambda x: x.reshape(spins, points, *x.shape[1:]), stacked), sums

    def _at_once(self, count: int) -> int:
        return architecture.current().batch_size(count, self.workspace)

    def _shared_out(self, function: Callable[..., Any], before: Any, after: Any) -> Any:
        # The check would have every loop declare which of its first values differ by device.
        return jax.shard_map(
            function, mesh=self.devices, in_specs=before, out_specs=after, check_vma=False
        )
