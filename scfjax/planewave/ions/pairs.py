"""Sums over nearby pairs of atoms, with shapes that do not change when the atoms move.

Along a long axis the cell is cut into bins, and an atom sees its own and the two beside it, so
the cost is O(N). Along a short axis it sees every atom, and enough periodic images.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.algebra import matmul
from ...core.scalars import Flag, Scalar
from ..grid import Shape

_BINNED_ABOVE = 256  # atoms
_PAIRS_AT_ONCE = 2**19


class PairPlan(NamedTuple):
    """For each axis, its bins and its periodic images on each side; and the atoms a bin holds."""

    bins: Shape
    images: Shape
    capacity: int

    @property
    def spans(self) -> np.ndarray:
        """How far the sum reaches along each axis, in units of the cell."""
        bins = np.array(self.bins)
        return np.where(bins > 1, 1 / bins, np.array(self.images) + 0.5)

    def fullest(self, fractional: np.ndarray) -> int:
        places = np.floor(fractional * self.bins).astype(int) % self.bins
        return int(np.unique(places, axis=0, return_counts=True)[1].max())


def plan_pairs(spans: np.ndarray, count: int, fractional: np.ndarray | None) -> PairPlan:
    """A plan that reaches at least `spans`. Unknown (traced) positions get no bins."""
    x, y, z = (max(math.ceil(span - 0.5), 0) for span in spans)
    if count <= _BINNED_ABOVE or fractional is None:
        return PairPlan((1, 1, 1), (x, y, z), count)
    a, b, c = (int(1 / span) if span < 1 / 3 else 1 for span in spans)
    plan = PairPlan((a, b, c), (x, y, z), count)
    # Room for the atoms to move, in steps coarse enough that like structures get one plan.
    return plan._replace(capacity=min(8 * math.ceil(1.5 * plan.fullest(fractional) / 8), count))


def common_plan(plans: Sequence[PairPlan], count: int) -> PairPlan:
    """One that reaches as far as each of these, for up to `count` atoms."""
    bins = np.min([plan.bins for plan in plans], axis=0)
    images = np.max([plan.images for plan in plans], axis=0)

    def capacity(plan: PairPlan) -> int:
        """A wider bin overlaps at most so many of the plan's own."""
        overlaps = np.where(plan.bins == bins, 1, np.ceil(plan.bins / bins) + 1)
        return plan.capacity * int(overlaps.prod())

    return PairPlan(
        tuple(bins.tolist()), tuple(images.tolist()), min(max(map(capacity, plans)), count)
    )


def pair_sum(
    function: Callable[[Array], Array],
    plan: PairPlan,
    cell: Float[Array, "3 3"],
    fractional: Float[Array, "atoms 3"],
    charges: Float[Array, " atoms"],
    present: Bool[Array, " atoms"],
) -> tuple[Scalar, Scalar, Flag]:
    """½ Σ' Z_i Z_j function(r²), the shortest distance, and whether every atom fitted its bin.

    The function must vanish beyond the plan's reach. The coordinates must lie in [0, 1].
    """
    shifts = np.array(list(itertools.product(*(range(-m, m + 1) for m in plan.images))))
    home, count = ~shifts.any(axis=1, keepdims=True), charges.shape[0]
    index, translations = jnp.arange(count), matmul(cell.T, shifts.T.astype(cell.dtype))
    neighbours, width, fits = _neighbours(plan, fractional, present)

    def around(atom: tuple[Array, Array, Flag]) -> tuple[Scalar, Scalar]:
        i, centre, is_present = atom
        j = index if neighbours is None else neighbours(i)
        others, weights = (x if neighbours is None else x[j] for x in (fractional, charges))
        is_pair = is_present & (present if neighbours is None else j >= 0)
        offsets = others - centre
        nearest = matmul(cell.T, (offsets - jnp.round(offsets)).T)
        x, y, z = nearest[:, None, :] + translations[:, :, None]
        squared = x * x + y * y + z * z
        # The atom itself, the padding, and the empty places of a bin are put out of range.
        squared = jnp.where((home & (j == i)) | ~is_pair, 1e12, squared)
        return jnp.sum(matmul(function(squared), weights)), jnp.min(jax.lax.stop_gradient(squared))

    batch = max(_PAIRS_AT_ONCE // (len(shifts) * width), 1)
    if batch >= count:
        sums, closest = jax.vmap(around)((index, fractional, present))
    else:
        recomputed = jax.checkpoint(around)  # pyright: ignore[reportPrivateImportUsage]
        sums, closest = jax.lax.map(recomputed, (index, fractional, present), batch_size=batch)
    return jnp.sum(charges * sums) / 2, jnp.sqrt(jnp.min(closest)), fits


def _neighbours(
    plan: PairPlan, fractional: Array, present: Array
) -> tuple[Callable[[Array], Array] | None, int, Flag]:
    """A function from an atom to those in its bins (-1 for none), their number, and `fits`."""
    count, bins = fractional.shape[0], np.array(plan.bins, np.int32)
    if plan.bins == (1, 1, 1):
        return None, count, jnp.array(True)
    places = jnp.floor(fractional * jnp.asarray(bins, fractional.dtype)).astype(jnp.int32) % bins

    def label(places: Array) -> Array:
        return (places[..., 0] * bins[1] + places[..., 1]) * bins[2] + places[..., 2]

    labels, order = jax.lax.sort_key_val(
        jnp.where(present, label(places), bins.prod()), jnp.arange(count)
    )
    rank = jnp.arange(count) - jnp.searchsorted(labels, labels)
    members = jnp.full((bins.prod(), plan.capacity), -1).at[labels, rank].set(order, mode="drop")
    steps = np.array(list(itertools.product(*([-1, 0, 1] if n > 1 else [0] for n in bins))))
    return (
        lambda i: members[label((places[i] + steps) % bins)].ravel(),
        len(steps) * plan.capacity,
        jnp.max(rank * present[order]) < plan.capacity,
    )
