"""Point-group symmetry: each orbital stays within one irreducible representation, or irrep."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...core.algebra import matmul, tree
from ...core.scalars import Flag


class Irreps(eqx.Module):
    """The irrep of each function of an orthonormal basis, as a number from 0.

    Attributes:
        labels: Those numbers.
        fixed: For each irrep, its occupied orbitals of each spin, or None if the levels decide.
        hold: False if a field breaks the symmetry, so that all functions are of one irrep. None
            if that has not been looked into.
    """

    labels: tuple[int, ...] = eqx.field(static=True)
    fixed: tuple[tuple[int, ...] | None, ...] = eqx.field(static=True)
    hold: Flag | None = None

    @classmethod
    def from_names(
        cls, names: Sequence[Hashable], electrons: Mapping[Any, Any], occupied: tuple[int, ...]
    ) -> "Irreps":
        order = list(dict.fromkeys(names))
        if unknown := [name for name in electrons if name not in order]:
            raise ValueError(f"There is no irrep {unknown[0]!r}. The irreps are {order}.")
        labels = tuple(map(order.index, names))
        fixed = tuple(
            _per_spin(name, electrons[name], len(occupied)) if name in electrons else None
            for name in order
        )
        sizes = np.bincount(labels)
        room = sum(size for size, counts in zip(sizes, fixed, strict=True) if counts is None)
        left = np.array(occupied) - sum(np.array(counts) for counts in fixed if counts)
        overfull = any(counts and max(counts) > n for counts, n in zip(fixed, sizes, strict=True))
        if overfull or np.any(left < 0) or np.any(left > room):
            raise ValueError(
                f"The electrons in the irreps, {dict(electrons)}, do not fit the total or basis."
            )
        return cls(labels, fixed)

    @property
    def several_are_free(self) -> bool:
        """Whether electrons may move from one irrep to another."""
        return self.fixed.count(None) > 1

    @property
    def any_fixed(self) -> bool:
        return any(counts is not None for counts in self.fixed)

    @property
    def active_labels(self) -> Any:
        """The label of each function, or zeros if the symmetry does not hold."""
        return np.array(self.labels, np.int32) * (1 if self.hold is None else self.hold)

    def within(self, matrices: Any) -> Array:
        """Without the elements between irreps."""
        return matrices * (self.active_labels[:, None] == self.active_labels)

    def of(self, orbitals: Float[Array, "*sets basis orbitals"]) -> Int[Array, "*sets orbitals"]:
        return jnp.asarray(self.active_labels)[jnp.argmax(jnp.abs(orbitals), axis=-2)]

    def in_filling_order(
        self, orbitals: Array, levels: Float[Array, " orbitals"], occupied: Mapping[int, int]
    ) -> Array:
        """One set of orbitals, the fullest first. `occupied` has a count for each of its spins."""
        by_level = jnp.argsort(levels)
        labels = self.of(orbitals)[by_level]
        rank_in_irrep = jnp.sum(jnp.tril(labels[:, None] == labels, -1), axis=1)
        electrons = 0
        for spin, count in occupied.items():
            wanted = np.array([-1 if counts is None else counts[spin] for counts in self.fixed])
            wanted = jnp.where(self.hold is None or self.hold, wanted, -1)
            quota, left = wanted[labels], count - jnp.maximum(wanted, 0).sum()
            electrons += jnp.where(quota < 0, jnp.cumsum(quota < 0) <= left, rank_in_irrep < quota)
        return orbitals[:, by_level[jnp.argsort(-electrons, stable=True)]]


def block_eigenvectors(matrix: Array, labels: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and their vectors, for the blocks of equal labels, which never mix.

    `eigh` alone would mix degenerate levels of two blocks, so the blocks are moved apart.
    """
    matrix *= labels[:, None] == labels
    vectors = jnp.linalg.eigh(matrix + jnp.diag(labels * (2 * tree.norm(matrix) + 1)))[1]
    vectors *= labels[:, None] == jnp.sort(labels)
    levels = jnp.sum(vectors * matmul(matrix, vectors), axis=0)
    order = jnp.argsort(levels)
    return levels[order], vectors[:, order]


def _per_spin(name: Hashable, electrons: Any, spins: int) -> tuple[int, ...]:
    is_total = np.ndim(electrons) == 0
    up, down = (electrons - electrons // 2, electrons // 2) if is_total else electrons
    if min(up, down) < 0 or (spins == 1 and up != down):
        raise ValueError(f"Irrep {name!r} cannot hold {electrons} electrons in this kind of shell.")
    return (int(up), int(down))[:spins]
