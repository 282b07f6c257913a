"""The frame of a member of an ensemble, whose numbers of orbitals and electrons are data.

The real orbitals come first. The others have no part in any basis function, so D and F are zero on
them, and no rotation reaches them.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.algebra import matmul, tree
from ...core.scalars import Count, Real, Scalar
from ..energies import Matrices
from .frame import Frame, Orbitals, orthonormal_basis
from .products import sandwich


class Sizes(eqx.Module):
    """What is real of a padded problem. They are floats, so that `jax.grad` takes a whole problem.

    Attributes:
        functions: The number of basis functions.
        orbitals: That of independent ones.
        occupied: That of the occupied orbitals of each spin.
        bounds: The least and the most of those in the ensemble.
    """

    functions: Any
    orbitals: Any
    occupied: tuple[Any, ...]
    bounds: tuple[tuple[int, ...], tuple[int, ...]] = eqx.field(static=True)


class PaddedFrame(Frame):
    """Where `Frame` takes slices, this takes masks."""

    occupied: tuple[Any, ...] = eqx.field()
    sizes: Sizes

    def __init__(
        self, overlap: Array, span: Array, sizes: Sizes, shared: bool, quadratic: bool
    ) -> None:
        self.sizes = jax.tree.map(lambda count: jnp.asarray(count).astype(jnp.int32), sizes)
        self.occupied, self.shared, self.quadratic = self.sizes.occupied, shared, quadratic
        metric = sandwich(span, overlap) + jnp.diag(jnp.arange(span.shape[1]) >= self.rank)
        self.basis = orthonormal_basis(span, metric)
        self.dual, self.irreps = matmul(overlap, self.basis), None

    @property
    def functions(self) -> Count:
        return self.sizes.functions

    @property
    def rank(self) -> Count:
        return self.sizes.orbitals

    @property
    def counts(self) -> Array:
        return jnp.stack(self.occupied)

    @property
    def bounds(self) -> np.ndarray:
        return np.array(self.sizes.bounds)

    def lift_padding(self, matrices: Array, margin: Real = 0.0) -> Array:
        return _set_aside(matrices, self.is_real, margin)

    def canonical(self, orbitals: Orbitals, fock: Matrices) -> Orbitals:
        """All shells in one matrix, moved apart so that they keep their order."""
        alike = self.shells[:, None] == self.shells[:, :, None]
        matrices = sandwich(orbitals, self.mean_by_set(fock)) * alike
        apart = jax.vmap(jnp.diag)(self.shells * (2 * tree.norm(matrices) + 1))
        return matmul(orbitals, jnp.linalg.eigh(matrices + apart)[1] * alike)

    def gap(self, orbitals: Orbitals, fock: Matrices) -> Scalar:
        matrices, filled = sandwich(orbitals, fock), self.filling > 0
        lowest_empty = jnp.linalg.eigvalsh(_set_aside(matrices, ~filled & self.is_real))[:, 0]
        highest_filled = -jnp.linalg.eigvalsh(_set_aside(-matrices, filled))[:, 0]
        has_gap = (self.counts > 0) & (self.counts < self.rank)
        return jnp.min(jnp.where(has_gap, lowest_empty - highest_filled, jnp.inf))


def _set_aside(
    matrices: Float[Array, "*spins n n"], kept: Bool[Array, "*spins n"], margin: Real = 0.0
) -> Float[Array, "*spins n n"]:
    """Decouple what is not kept, and put it on distinct levels above all the others."""
    size = matrices.shape[-1]
    above = jax.lax.stop_gradient(tree.norm(matrices) + 1 + margin).astype(matrices.dtype)
    levels = jnp.diag(jnp.linspace(above, 2 * above, size, dtype=matrices.dtype))
    return jnp.where(kept[..., None] & kept[..., None, :], matrices, levels)
