"""The inner products of `Auto`'s history with a new pair, and with the new residual.

Measured, they take six passes over a history that may be far larger than the cache. But Δx is the
step that was proposed, a known combination of the history, and r is the last residual plus Δf. So
only the two passes with Δf are needed. The length of Δx shows whether that holds: the caller may
have changed y, or rounding may have built up. If not, all are measured.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...core.algebra import Ring, epsilon, matmul, tree
from ...core.checks import num_bytes
from ...core.derivatives import known_value
from ...core.scalars import Flag, Scalar
from ..anchor import Anchor
from ..secants import Secants
from ..space import Space, unflatten

_LARGE = 2**22  # bytes of history; a smaller one stays in the cache
BySlot = Float[Array, " size"]


class Recurrence(eqx.Module):
    """<ΔX, r> and <ΔF, r> at the anchor, and the step from there as `Step.shares` has it."""

    xr: BySlot
    fr: BySlot
    shares: Float[Array, " twice_size_and_one"]

    @classmethod
    def empty(cls, size: int, dtype: Any) -> "Recurrence":
        return cls(jnp.zeros(size, dtype), jnp.zeros(size, dtype), jnp.zeros(2 * size + 1, dtype))


class _Products(NamedTuple):
    """Of ΔX or ΔF, with the new Δx or with r."""

    xx: BySlot
    fx: BySlot
    xr: BySlot
    fr: BySlot


def saves_passes(secants: Secants) -> bool:
    """Whether the history is large enough to need the recurrences, and precise enough for them."""
    rows = secants.ring.rows
    return num_bytes(rows) > _LARGE and max(map(epsilon, jax.tree.leaves(rows))) < 1e-10


def push_with_products(
    secants: Secants,
    recurrence: Recurrence,
    space: Space,
    pair: dict[str, PyTree],
    ends: tuple[Anchor, Anchor],
    take: Flag,
) -> tuple[Secants, BySlot, BySlot]:
    """The history, with the pair between the `ends` if `take`, and its <ΔX, r> and <ΔF, r>."""
    old, new = ends
    if not saves_passes(secants):
        secants, dual = secants.push(space, pair, take), space.dual(new.residual)
        return secants, secants.against(space, "x", dual), secants.against(space, "f", dual)

    ring, head = secants.ring.push(jax.tree.map(jnp.ravel, pair), take), secants.ring.head
    xf, ff = _against(ring, space.dual(pair["f"]))
    # From the ends, so that Δx is stored only in the ring.
    length_squared = space.square(jax.tree.map(jnp.subtract, new.y, old.y)).sum()
    xx, fx, rx = _with_step(secants, recurrence, old.square)
    expected = matmul(recurrence.shares, jnp.concatenate([xx, fx, rx[None]]))
    as_proposed = abs(expected - length_squared) < epsilon(rx) ** (2 / 3) * length_squared
    inferred = _Products(
        xx.at[head].set(length_squared),
        fx.at[head].set(xf[head]),
        (recurrence.xr + xf).at[head].set(rx + xf[head]),
        (recurrence.fr + ff).at[head].set((new.square - old.square + ff[head]) / 2),
    )

    def duals() -> tuple[PyTree, PyTree]:
        return space.dual(unflatten(ring.at(head)["x"], new.residual)), space.dual(new.residual)

    found = jax.lax.cond(
        take & ~as_proposed | ~old.exists & (ring.count > 0),  # The latter were carried over.
        lambda: _measure_products(ring, duals()),
        lambda: tree.where(take, inferred, inferred._replace(xr=recurrence.xr, fr=recurrence.fr)),
    )
    # A derivative may move y on its own, so it cannot follow the recurrences. Its rule is
    # traced later, and so must not get the weight, which may close over traced values.
    found = known_value(found, _measure_products, ring, duals(), stationary=False)
    columns = {"xx": (found.xx, found.xx), "xf": (xf, found.fx), "ff": (ff, ff)}
    columns = jax.tree.map(lambda products: products[None], columns)
    xr, fr = (jnp.where(ring.in_use, products, 0) for products in (found.xr, found.fr))
    return secants.add_border(ring, columns, take), xr, fr


def _with_step(
    secants: Secants, recurrence: Recurrence, rr: Scalar
) -> tuple[BySlot, BySlot, Scalar]:
    """The products of ΔX, ΔF and the anchor's r with the step that was proposed."""
    xx, xf, ff = map(secants.gram, ("xx", "xf", "ff"))
    xr, fr = recurrence.xr[:, None], recurrence.fr[:, None]
    gram = jnp.block([[xx, xf, xr], [xf.T, ff, fr], [xr.T, fr.T, rr.reshape(1, 1)]])
    products = matmul(gram, recurrence.shares)
    return products[: len(xx)], products[len(xx) : -1], products[-1]


def _measure_products(ring: Ring, duals: tuple[PyTree, PyTree]) -> _Products:
    step, residual = duals
    return _Products(*_against(ring, step), *_against(ring, residual))


def _against(ring: Ring, dual: PyTree) -> tuple[BySlot, BySlot]:
    products = Space(None).products
    return products(ring.rows["x"], dual)[0], products(ring.rows["f"], dual)[0]
