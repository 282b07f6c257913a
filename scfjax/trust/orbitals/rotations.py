"""Coordinates on the manifold: C exp(K), with an angle for each unequally filled pair."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...core.algebra import matmul, sqrt, tree
from ...core.derivatives import known_value, with_derivative
from ...core.scalars import Real, Scalar
from ..energies import Matrices
from .frame import Frame, Orbitals
from .products import expand, product, sandwich, sum_of_dyads

Angles = Float[Array, "*batch angles"]
LEAST_GAP = 0.1  # Hartree
_NO_GAP = 1e6  # for an angle that is only padding, and must never have the least gap


class Rotations:
    """The rotations of given orbitals. Densities and Fock matrices are in the frame's basis.

    In an ensemble there is an angle for each pair that some member can turn. The rest stay zero.
    """

    def __init__(self, frame: Frame, orbitals: Orbitals) -> None:
        self.frame, self.orbitals = frame, orbitals
        filling, places = frame.filling, np.arange(frame.size)
        self._steps = (filling[:, None, :] - filling[:, :, None]).astype(
            orbitals.dtype
        )  # n_q - n_p
        least, most = frame.bounds[..., None, None]
        may_differ = frame.by_set((places[:, None] >= least) & (places < most))
        self._index = np.nonzero(np.tril(may_differ, -1))
        self.count = self._index[0].size
        # As a rule the angles of each set are one block, which needs no gather and no scatter.
        are_blocks = not frame.shared and np.array_equal(least, most)
        self._corners = least.ravel().tolist() if are_blocks else None
        squares = frame.by_set(self._steps**2)[self._index]
        self.is_real = (squares > 0) & (self._index[1] < frame.rank)
        # |δD|² for a unit angle.
        self.metric = jnp.asarray(2 * (squares + (squares == 0)), orbitals.dtype)

    def _pick(self, per_spin: Array, first_row: int = 0) -> Angles:
        """The entry for each angle, of matrices that may lack the rows before `first_row`."""
        matrices, (sets, rows, columns) = self.frame.by_set(per_spin), self._index
        if self._corners is None:
            return matrices[..., sets, rows - first_row, columns]
        blocks = (matrices[..., s, n - first_row :, :n] for s, n in enumerate(self._corners))
        return jnp.concatenate([lax.collapse(block, block.ndim - 2) for block in blocks], axis=-1)

    def _place(self, angles: Angles) -> Orbitals:
        """Matrices with these entries, and zeros elsewhere."""
        batch, size = angles.shape[:-1], self.frame.size
        if self._corners is None:
            zeros = jnp.zeros(batch + self.orbitals.shape, angles.dtype)
            return zeros.at[..., *self._index].set(angles, unique_indices=True)
        parts = lax.split(angles, [(size - n) * n for n in self._corners], len(batch))
        matrices, zero = [], np.zeros((), angles.dtype)
        for n, part in zip(self._corners, parts, strict=True):
            margins = [(0, 0, 0)] * (len(batch) + 1) + [(n, 0, 0), (0, size - n, 0)]
            matrices.append(lax.pad(part.reshape(*batch, 1, size - n, n), zero, margins))
        return jnp.concatenate(matrices, axis=-3)

    def _without_padding(self, angles: Angles, fill: float = 0.0) -> Angles:
        is_unpadded = isinstance(self.frame.rank, int)
        return angles if is_unpadded else jnp.where(self.is_real, angles, fill)

    def generator(self, angles: Angles) -> Orbitals:
        """K, in the basis of the orbitals."""
        lower = self._place(self.zero_forbidden(angles))
        return lower - lower.mT

    def density_change(self, angles: Angles) -> Matrices:
        """δD, to first order."""
        return expand(self.orbitals, self.generator(angles) * self._steps)

    def pull_back(self, matrices: Array) -> Angles:
        """The adjoint of `density_change`, for symmetric matrices. Of ∇E, it is the gradient."""
        low, high = self.frame.bounds.min(), self.frame.bounds.max()
        left, right = self.orbitals[..., low:], self.orbitals[..., :high]
        block = product(left.mT, product(matrices, right)) * (2 * self._steps[:, low:, :high])
        return self.zero_forbidden(self._pick(block, low))

    def angles_of(self, change: Matrices) -> Angles:
        """Those whose `density_change` is nearest to `change`."""
        return self.pull_back(change) / self.metric

    def gradient(self, fock: Matrices) -> Angles:
        return self.frame.occupancy * self.pull_back(fock)

    def zero_forbidden(self, angles: Angles) -> Angles:
        """With zeros for the pairs of orbitals in different irreps, and for padding."""
        if self.frame.irreps is None:
            return self._without_padding(angles)
        (sets, rows, columns), labels = self._index, self.frame.irreps.of(self.orbitals)
        return angles * (labels[sets, rows] == labels[sets, columns])

    def by_irreps(self, table: Array) -> Angles:
        """For each angle, the entry of a table for the irreps of its two orbitals."""
        assert self.frame.irreps is not None
        (sets, rows, columns), labels = self._index, self.frame.irreps.of(self.orbitals)
        return table[labels[sets, rows], labels[sets, columns]]

    def floor_gaps(self, diagonal: Angles, least_gap: Real = LEAST_GAP) -> Angles:
        """A diagonal of the Hessian, kept positive, to scale the angles with."""
        return jnp.maximum(diagonal, least_gap * self.frame.occupancy * self.metric)

    def fixed_fock_hessian(self, fock: Matrices, angles: Angles) -> Angles:
        """The Hessian's product with `angles`, but for the response of F."""
        gradient, k = self.frame.occupancy * sandwich(self.orbitals, fock), self.generator(angles)
        turned, moved = product(gradient, k), product(gradient, k * self._steps)
        image = (turned + turned.mT) * self._steps + moved - moved.mT
        return self._without_padding(self._pick(image))

    def fixed_fock_diagonal(self, fock: Matrices) -> Angles:
        """Its diagonal: gaps. With canonical orbitals for each spin, that is all there is of it."""
        levels = jnp.sum(self.orbitals * product(fock, self.orbitals), axis=1)
        gaps = levels[:, :, None] - levels[:, None, :]
        diagonal = self._pick(2 * self.frame.occupancy * gaps * self._steps)
        return self._without_padding(diagonal, _NO_GAP)

    def rotate(self, angles: Angles, largest: Real) -> tuple[Orbitals, Scalar]:
        """C exp(tK), and t: 1, or less so that no orbital turns by more than `largest`."""
        moving = self.generator(angles), largest
        k, largest = tree.stop_gradient(moving)
        squares, axes = jnp.linalg.eigh(product(k.mT, k))
        turns = sqrt(squares)[:, None, :]
        t = largest / jnp.maximum(jnp.max(turns), largest)
        even, odd = jnp.cos(t * turns), t * jnp.sinc(t * turns / jnp.pi)
        exponential = sum_of_dyads(axes * even + product(k, axes * odd), axes)
        exponential, t = known_value((exponential, t), _by_series, moving, axes, stationary=False)
        turned = product(self.orbitals, exponential)
        # One Newton-Schulz step keeps rounding from building up in the orthogonality.
        return 1.5 * turned - 0.5 * product(turned, product(turned.mT, turned)), t

    def cayley(self, angles: Angles) -> Orbitals:
        """The same rotation to second order, in a form that is smooth at zero."""
        half, one = self.generator(angles) / 2, jnp.eye(self.frame.size, dtype=angles.dtype)
        return matmul(self.orbitals, jnp.linalg.solve(one - half, one + half))

    def cayley_at_zero(self, angles: Angles) -> Orbitals:
        """`cayley` and all its derivatives, for angles whose value is zero. It solves nothing."""
        origin = lax.stop_gradient(self.orbitals)
        return with_derivative(origin, (self.generator(angles), origin), _change_of_cayley)


def _change_of_cayley(turned: Orbitals, inputs: tuple[Orbitals, Orbitals], change: Any) -> Orbitals:
    """U changes by A⁻¹ δK A⁻¹, with A = 1 - K/2. And A⁻¹ is the mean of 1 and U."""
    mean = (inputs[1] + turned) / 2
    return product(mean, product(change[0], product(inputs[1].mT, mean)))


def _by_series(moving: tuple[Orbitals, Real], axes: Orbitals) -> tuple[Orbitals, Scalar]:
    """exp(tK) and t again, in a form that has a derivative: the turns always come in pairs."""
    k, largest = moving
    t = largest / jnp.maximum(sqrt(jnp.max(jnp.sum(matmul(k, axes[..., -1:]) ** 2, 1))), largest)
    result = one = jnp.eye(k.shape[-1], dtype=k.dtype)
    for n in range(8, 0, -1):
        result = one + matmul(t / (16 * n) * k, result)
    for _ in range(4):
        result = matmul(result, result)
    return result, t
