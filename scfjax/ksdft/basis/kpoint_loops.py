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
from .batches import map_and_sum, zero_unless

_AXES = "spins", "k"
_BY_SPIN, _BY_K, _BY_BOTH = PartitionSpec("spins"), PartitionSpec("k"), PartitionSpec(*_AXES)


def arrange_devices(line: Mesh | None, spins: int, points: int) -> Mesh | None:
    """The devices by spin and k, so that the busiest has least to do, and with least padding."""
    if line is None:
        return None

    def cost(rows: int) -> tuple[int, bool]:
        columns = line.size // rows
        return spins // rows * math.ceil(points / columns), points % columns > 0

    rows = min((n for n in (1, spins) if line.size % n == 0), key=cost)
    return Mesh(line.devices.reshape(rows, -1), _AXES)


def device_counts(devices: Mesh | None) -> tuple[int, int]:
    """How many share the spins, and how many the k-points."""
    return (1, 1) if devices is None else (devices.shape["spins"], devices.shape["k"])


def shard_orbitals(devices: Mesh | None, orbitals: Array) -> Array:
    """Keep each spin and k-point on the device that works on it."""
    if devices is None:
        return orbitals
    return jax.lax.with_sharding_constraint(orbitals, NamedSharding(devices, _BY_BOTH))


def pad_to_multiples(arrays: Any, *multiples: int) -> Any:
    """With zeros at the end of the first axes."""

    def pad(x: Array) -> Array:
        extra = [(0, -n % m) for n, m in zip(x.shape, multiples, strict=False)]
        return jnp.pad(x, extra + [(0, 0)] * (x.ndim - len(extra))) if np.any(extra) else x

    return jax.tree.map(pad, arrays)


class KPointLoop(NamedTuple):
    """The devices from `arrange_devices`, and the bytes that one spin and k-point works in."""

    devices: Mesh | None
    workspace: float

    def over_k(self, function: Callable[[Any], Array], entries: Any) -> Array:
        def on_device(entries: Any) -> Array:
            size = self._at_once(len(jax.tree.leaves(entries)[0]))
            return map_and_sum(lambda entry: (function(entry), None), entries, size)[0]

        if self.devices is None:
            return on_device(entries)
        points = len(jax.tree.leaves(entries)[0])
        on_devices = self._shard_map(on_device, _BY_K, _BY_K)
        return on_devices(pad_to_multiples(entries, device_counts(self.devices)[1]))[:points]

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

        def on_device(present: Any, arrays: Any, by_spin: Any, by_k: Any, zeros: Any) -> Any:
            spins, points = present.shape

            def at_point(point: Any) -> Any:
                index, is_present, entries = point
                spin, k = jnp.divmod(index, points)
                of_spin = jax.tree.map(lambda x: jnp.asarray(x)[spin], by_spin)
                of_k = jax.tree.map(lambda x: jnp.asarray(x)[k], by_k)
                stacked, terms = function(of_spin, of_k, *entries)
                is_own = is_present & (jnp.arange(spins) == spin)
                return stacked, jax.vmap(zero_unless, (0, None))(is_own, terms)

            flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (present, arrays))
            size = self._at_once(present.size)
            stacked, sums = map_and_sum(at_point, (jnp.arange(present.size), *flat), size, zeros)
            stacked = jax.tree.map(lambda x: x.reshape(spins, points, *x.shape[1:]), stacked)
            return stacked, sums if self.devices is None else jax.lax.psum(sums, "k")

        (spins, points), (rows, columns) = arrays[0].shape[:2], device_counts(self.devices)
        present = np.ones((spins, points), bool)  # as against padding
        if self.devices is None:
            return on_device(present, arrays, by_spin, by_k, zeros)
        specs = _BY_BOTH, _BY_BOTH, _BY_SPIN, _BY_K, _BY_SPIN
        stacked, sums = self._shard_map(on_device, specs, (_BY_BOTH, _BY_SPIN))(
            *pad_to_multiples((present, arrays), rows, columns),
            pad_to_multiples(on_every(self.devices, by_spin), rows),
            pad_to_multiples(by_k, columns),
            pad_to_multiples(zeros, rows),
        )
        return (
            jax.tree.map(lambda x: x[:spins, :points], stacked),
            jax.tree.map(lambda x: x[:spins], on_every(self.devices, sums)),
        )

    def _at_once(self, count: int) -> int:
        return architecture.current().batch_size(count, self.workspace)

    def _shard_map(self, function: Callable[..., Any], before: Any, after: Any) -> Any:
        # `check_vma` would have every loop declare which of its first values differ by device.
        return jax.shard_map(
            function, mesh=self.devices, in_specs=before, out_specs=after, check_vma=False
        )
