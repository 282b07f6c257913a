"""The ring buffer that every family keeps its history in."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from ..checks import num_bytes, require_device_memory
from ..devices import num_shards, zeros_like
from ..scalars import Count, Flag
from . import tree

_FEW_BYTES = 2**20


class Ring(eqx.Module):
    """The latest entries of a sequence. In a compiled loop, a new one is written in place.

    Attributes:
        rows: A pytree like one entry, whose leaves have a leading axis of slots.
        head: The slot that the next entry goes to.
        count: How many slots, counting back from the newest, are in use.
    """

    rows: PyTree
    head: Count
    count: Count

    @classmethod
    def empty(cls, entry: PyTree, size: int, workspace: int = 0) -> "Ring":
        """`workspace` is the bytes that its user needs as well, to refuse a size too large."""
        needed = size * num_bytes(entry) + workspace
        require_device_memory(f"A history of {size}", needed, "Lower `history`", num_shards(entry))
        rows = jax.tree.map(lambda x: jnp.broadcast_to(zeros_like(x), (size, *x.shape)), entry)
        return cls(rows, jnp.int32(0), jnp.int32(0))

    @property
    def size(self) -> int:
        return jax.tree.leaves(self.rows)[0].shape[0]

    @property
    def ages(self) -> Int[Array, " size"]:
        """For each slot: 0 for the newest entry, 1 for the one before, and so on."""
        return self.slot(jnp.arange(self.size, dtype=jnp.int32))

    @property
    def in_use(self) -> Bool[Array, " size"]:
        return self.ages < self.count

    def slot(self, age: Any) -> Int[Array, "..."]:
        """Where the entry of this age is."""
        return (self.head - 1 - age) % self.size

    def at(self, slot: Count | int) -> PyTree:
        return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, slot, 0, False), self.rows)

    def push(self, entry: PyTree, when: Flag | bool = True) -> "Ring":
        """Add an entry if `when`, in place of the oldest once all slots are in use."""
        slot = jnp.where(when, self.head, self.size)
        rows = jax.tree.map(lambda x, new: _set_row(x, slot, new), self.rows, entry)
        return tree.replace(self, rows=rows).advance(when)

    def write(self, entry: PyTree) -> "Ring":
        """Overwrite the slot at the head. The entry counts only after `advance`."""
        rows = jax.tree.map(
            lambda x, new: jax.lax.dynamic_update_index_in_dim(x, new, self.head, 0),
            self.rows,
            entry,
        )
        return tree.replace(self, rows=rows)

    def advance(self, when: Flag | bool = True) -> "Ring":
        head, count = (self.head + when) % self.size, jnp.minimum(self.count + when, self.size)
        return Ring(self.rows, head, count)

    def keep_newest(self, count: Count) -> "Ring":
        return tree.replace(self, count=count)

    def forget(self, when: Flag) -> "Ring":
        """Start again from the first slot."""
        return Ring(self.rows, jnp.where(when, 0, self.head), jnp.where(when, 0, self.count))


def _set_row(rows: Array, slot: Count, new: Array) -> Array:
    """A slot past the last one sets nothing.

    Under `vmap`, a GPU scatters complex128 one member after the other. For small rows that costs
    far more than to pass over them all.
    """
    if rows.dtype.itemsize <= 8 or rows.nbytes > _FEW_BYTES:
        return rows.at[slot].set(new, mode="drop")
    chosen = jnp.arange(len(rows)).reshape(-1, *[1] * new.ndim) == slot
    return jnp.where(chosen, new, rows)
