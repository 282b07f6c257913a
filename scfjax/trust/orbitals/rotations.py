"""Coordinates on the manifold: C exp(K), with an angle for each unequally filled pair."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.algebra import matmul, sqrt, tree
from ...core.derivatives import known_value
from ...core.scalars import Real, Scalar
from ..energies import Matrices
from .frame import Frame, Orbitals, sandwich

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
        self._steps = filling[:, None, :] - filling[:, :, None]  # n_q - n_p
        least, most = frame.bounds[..., None, None]
        may_differ = frame.by_set((places[:, None] >= least) & (places < most))
        self._index = np.nonzero(np.tril(may_differ, -1))
        self.count = self._index[0].size
        squares = self._pick(self._steps**2)
        self.is_real = (squares > 0) & (self._index[1] < frame.rank)
        # |δD|² for a unit angle.
        self.metric = jnp.asarray(2 * (squares + (squares == 0)), orbitals.dtype)

    def _pick(self, per_spin: Any) -> Angles:
        return self.frame.by_set(per_spin)[..., *self._index]

    def _without_padding(self, angles: Angles, fill: float = 0.0) -> Angles:
        is_unpadded = isinstance(self.frame.rank, int)
        return angles if is_unpadded else jnp.where(self.is_real, angles, fill)

    def generator(self, angles: Angles) -> Orbitals:
        """K, in the basis of the orbitals."""
        zeros = jnp.zeros(angles.shape[:-1] + self.orbitals.shape, angles.dtype)
        lower = zeros.at[..., *self._index].set(self.zero_forbidden(angles), unique_indices=True)
        return lower - lower.mT

    def density_change(self, angles: Angles) -> Matrices:
        """δD, to first order."""
        return sandwich(self.orbitals.mT, self.generator(angles) * self._steps)

    def pull_back(self, matrices: Array) -> Angles:
        """The adjoint of `density_change`, for symmetric matrices. Of ∇E, it is the gradient."""
        low, high = self.frame.bounds.min(), self.frame.bounds.max()
        sets, rows, columns = self._index
        left, right = self.orbitals[..., low:].mT, self.orbitals[..., :high]
        block = matmul(left, matmul(matrices, right)) * (2 * self._steps[:, low:, :high])
        return self.zero_forbidden(self.frame.by_set(block)[..., sets, rows - low, columns])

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
        turned, moved = matmul(gradient, k), matmul(gradient, k * self._steps)
        product = (turned + turned.mT) * self._steps + moved - moved.mT
        return self._without_padding(self._pick(product))

    def fixed_fock_diagonal(self, fock: Matrices) -> Angles:
        """Its diagonal: gaps. With canonical orbitals for each spin, that is all there is of it."""
        levels = jnp.sum(self.orbitals * matmul(fock, self.orbitals), axis=1)
        gaps = levels[:, :, None] - levels[:, None, :]
        diagonal = self._pick(2 * self.frame.occupancy * gaps * self._steps)
        return self._without_padding(diagonal, _NO_GAP)

    def rotate(self, angles: Angles, largest: Real) -> tuple[Orbitals, Scalar]:
        """C exp(tK), and t: 1, or less so that no orbital turns by more than `largest`."""
        moving = self.generator(angles), largest
        k, largest = tree.stop_gradient(moving)
        squares, axes = jnp.linalg.eigh(matmul(k.mT, k))
        turns = sqrt(squares)[:, None, :]
        t = largest / jnp.maximum(jnp.max(turns), largest)
        even, odd = jnp.cos(t * turns), t * jnp.sinc(t * turns / jnp.pi)
        exponential = matmul(axes * even + matmul(k, axes * odd), axes.mT)
        exponential, t = known_value((exponential, t), _by_series, moving, axes, stationary=False)
        turned = matmul(self.orbitals, exponential)
        # One Newton-Schulz step keeps rounding from building up in the orthogonality.
        return 1.5 * turned - 0.5 * matmul(turned, matmul(turned.mT, turned)), t

    def cayley(self, angles: Angles) -> Orbitals:
        """The same rotation to second order, in a form that is smooth at zero."""
        half, one = self.generator(angles) / 2, jnp.eye(self.frame.size, dtype=angles.dtype)
        return matmul(self.orbitals, jnp.linalg.solve(one - half, one + half))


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
