"""Stability analysis: has the orbital Hessian H a negative eigenvalue? One response build a step.

A small Ritz residual shows an eigenvalue, and not that it is the lowest. So the subspace first
grows by preconditioned conjugate gradients on (H + δ) x = b, for a random b. While they meet no
negative curvature, they cannot reduce the part of b along any eigenvalue below -δ. So once the
residual is small, either there is no such eigenvalue, or b lacked it by a rare chance (the
certificate of Royer, O'Neill and Wright, 2020). Davidson's method then pins the lowest Ritz pair
down, and does so at once if that is negative.

After a warm start the first vectors are the last problem's x and its lowest modes. That x is b
times a positive definite matrix, so it cannot reduce the part of b along such an eigenvalue either.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.algebra import divide, epsilon, matmul, tree
from ...core.derivatives import known_value
from ...core.scalars import Count, Flag, Scalar
from ..energies import Matrices
from ..orbitals import Angles, Frame, Rotations, sandwich

_SPACE = 60
_PATIENCE = 400  # response builds, after which the analysis has failed to decide
# The residual at which the solve ends. It is about the chance that b has still less of a mode among
# the smallest gaps. Among gaps that are 300 times as wide, that chance is one in a thousand.
_CHANCE = 3e-4
_ACCURACY = 0.03  # the Ritz residual over the eigenvalue
_RESOLUTION = 1e-3  # Hartree/rad²; with a larger residual, a neighbour can pass for the lowest
_NEW = 1e-3  # the least part of a trial mode outside the subspace that is worth a build
_MODES = 3  # the most that a warm start carries; enough for a triply degenerate one
_CLOSE = 0.1  # modes within this share of the lowest eigenvalue mix as the problem changes


def threshold(like: Array) -> float:
    """An eigenvalue above minus this, in Hartree/rad², is no instability; some are zero."""
    return max(5e-6, 1e4 * epsilon(like))


class Subspace(eqx.Module):
    """Orthonormal vectors and the Hessian's images of them, as Ritz pairs in ascending order."""

    vectors: Float[Array, "space angles"]
    images: Float[Array, "space angles"]
    count: Count

    @property
    def values(self) -> Float[Array, " space"]:
        return jnp.sum(self.vectors * self.images, axis=1)

    def extend(self, vector: Angles, image: Angles) -> "Subspace":
        """With one more vector. Rows that are not in use hold zeros."""
        size = len(self.vectors)
        used = jnp.arange(size) <= self.count
        vectors, images = (
            jax.lax.dynamic_update_index_in_dim(rows, new, self.count, 0) * used[:, None]
            for rows, new in ((self.vectors, vector), (self.images, image))
        )
        matrix = matmul(vectors, images.T)
        out_of_the_way = jnp.diag(jnp.where(used, 0, 1 + tree.norm(matrix)))
        ritz = _eigenvectors(matrix + out_of_the_way).T * used[:, None]
        return Subspace(matmul(ritz, vectors), matmul(ritz, images), self.count + 1)

    def make_room(self) -> "Subspace":
        """A full subspace shrinks to its lowest third."""
        size = len(self.vectors)
        count = jnp.where(self.count == size, max(size // 3, 1), self.count)
        kept = (jnp.arange(size) < count)[:, None]
        return Subspace(self.vectors * kept, self.images * kept, count)

    def galerkin_solve(self, b: Angles) -> tuple[Angles, Angles]:
        """The x of (H + δ) x = b within the subspace, and what that leaves of b."""
        shift = 2 * threshold(b)
        x = divide(matmul(self.vectors, b), self.values + shift)
        return matmul(x, self.vectors), b - matmul(x, self.images + shift * self.vectors)

    def lowest_modes(self) -> tuple[Float[Array, "modes angles"], Count]:
        """The lowest Ritz vectors, and how many of them are nearly degenerate with the first."""
        places, lowest = jnp.arange(len(self.vectors)), self.values[0]
        is_close = self.values - lowest < jnp.maximum(_CLOSE * lowest, _RESOLUTION)
        cluster = jnp.sum(is_close & (places < jnp.minimum(self.count, _MODES)), dtype=jnp.int32)
        return jnp.pad(self.vectors, ((0, _MODES), (0, 0)))[:_MODES], cluster

    def parts_outside(self, trials: Angles) -> Angles:
        """Of each row; zero where that is not worth a build."""
        parts = trials - matmul(matmul(trials, self.vectors.T), self.vectors)
        return parts * (jnp.sum(parts**2, axis=1, keepdims=True) > _NEW**2)

    def orthonormalise(self, candidate: Angles) -> Angles:
        for _ in range(2):
            candidate -= matmul(matmul(self.vectors, candidate), self.vectors)
            candidate = divide(candidate, tree.norm(candidate))
        return candidate


class StabilityAnalysis(eqx.Module):
    subspace: Subspace
    pending: Angles  # the vector whose image has been asked for
    unsolved: Angles  # the residual of (H + δ) x = b; zero once it is small enough
    eigenvalue: Scalar  # the lowest Ritz value; NaN before the first
    eigenvector: Angles
    residual: Angles
    builds: Count
    trials: Float[Array, "trials angles"]  # a warm start's x and modes; zero once they are taken in
    has_neighbours: Flag  # whether those included modes close to the lowest

    @classmethod
    def empty(cls, angles: int, like: Array) -> "StabilityAnalysis":
        rows, none = jnp.zeros((min(_SPACE, angles + 1), angles), like.dtype), jnp.int32(0)
        zeros, unknown = rows[0], jnp.full_like(like, jnp.nan)
        cold = jnp.zeros((1 + _MODES, angles), like.dtype), jnp.array(False)
        return cls(Subspace(rows, rows, none), zeros, zeros, unknown, zeros, zeros, none, *cold)

    def with_trials(self, trials: Angles | int) -> "StabilityAnalysis":
        return tree.replace(self, trials=jnp.zeros_like(self.trials) + trials)

    def follow(self, old: Rotations, new: Rotations) -> "StabilityAnalysis":
        """With any trial vectors as angles of the new orbitals."""
        turned = jax.lax.stop_gradient(new.angles_of(old.density_change(self.trials)))
        return self.with_trials(jnp.where(self.builds == 0, turned, 0))

    def begin(self, rotations: Rotations, fock: Matrices, loewdin: Array) -> "StabilityAnalysis":
        """A new analysis. Its first vector is a warm start's x, or else b over the gaps."""
        frame, gaps, x = rotations.frame, _preconditioner(rotations, fock), self.trials[0]
        is_warm = (self.builds == 0) & jnp.any(x != 0)
        cold = _noise(fock, frame.size, frame.rank)
        noise = jnp.where(is_warm, _noise_on_sites(frame, fock, loewdin), cold)
        b, fresh = _as_angles(rotations, noise, gaps), self.empty(gaps.size, self.eigenvalue)
        first = jnp.where(is_warm, x, b / gaps)
        size = tree.norm(first)
        return tree.replace(
            fresh,
            pending=divide(first, size),
            unsolved=b,
            eigenvalue=jnp.where(size == 0, jnp.inf, fresh.eigenvalue),  # if nothing can turn
            trials=jnp.where(is_warm & (np.arange(1 + _MODES) > 0)[:, None], self.trials, 0),
            has_neighbours=is_warm & jnp.any(self.trials[2:] != 0),
        )

    @property
    def negative(self) -> Flag:
        return self.eigenvalue < -threshold(self.eigenvalue)

    @property
    def _is_resolved(self) -> Flag:
        """A rough negative Ritz vector mixes instabilities, and often leads to a higher minimum.

        Neighbours that are in the subspace are told from the lowest mode at any residual.
        """
        wanted = _ACCURACY * jnp.abs(self.eigenvalue)
        capped = jnp.minimum(wanted, _RESOLUTION)
        wanted = jnp.where(self.negative | self.has_neighbours, wanted, capped)
        return tree.norm(self.residual) < jnp.maximum(wanted, 20 * threshold(self.eigenvalue))

    @property
    def stable(self) -> Flag:
        is_through = jnp.all(self.unsolved == 0) & jnp.all(self.trials == 0)
        return self._is_resolved & ~self.negative & is_through

    @property
    def unstable(self) -> Flag:
        return self.negative & (self._is_resolved | self.is_exhausted)

    @property
    def is_exhausted(self) -> Flag:
        return self.builds >= _PATIENCE

    def after(
        self, rotations: Rotations, fock: Matrices, response: Matrices
    ) -> "StabilityAnalysis":
        """Take in the response of ∇E to the pending vector, and choose the next."""
        image = rotations.fixed_fock_hessian(fock, self.pending) + rotations.pull_back(response)
        subspace, gaps = (
            self.subspace.extend(self.pending, image),
            _preconditioner(rotations, fock),
        )
        unsolved = subspace.galerkin_solve(self.unsolved)[1]
        unsolved *= jnp.sum(unsolved**2 / gaps) > _CHANCE**2
        value, vector = subspace.values[0], subspace.vectors[0]
        ritz = value, vector, subspace.images[0] - value * vector
        trials = subspace.parts_outside(self.trials)
        warm = trials, self.has_neighbours
        new = StabilityAnalysis(
            subspace.make_room(), self.pending, unsolved, *ritz, self.builds + 1, *warm
        )
        davidson = new.residual / (gaps - jnp.minimum(new.eigenvalue, 0))
        candidate = jnp.where(new.negative | jnp.all(unsolved == 0), davidson, unsolved / gaps)
        is_left = jnp.any(trials != 0, axis=1)
        candidate = jnp.where(is_left.any(), trials[jnp.argmax(is_left)], candidate)
        return tree.replace(new, pending=new.subspace.orthonormalise(candidate))


def _eigenvectors(matrix: Float[Array, "space space"]) -> Float[Array, "space space"]:
    """With a derivative that stays finite though the unused rows share an eigenvalue.

    Rounding must not choose their signs, because reverse mode computes each step twice.
    """

    def first_order(matrix: Array, found: tuple[Array, Array]) -> Array:
        values, vectors = found
        coupling = sandwich(vectors, matrix + matrix.T) / 2
        return vectors + matmul(vectors, coupling * divide(1, values - values[:, None]))

    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(matrix))
    vectors *= jnp.where(vectors.max(0) < -vectors.min(0), -1, 1)
    return known_value(vectors, first_order, matrix, (values, vectors), stationary=False)


def _preconditioner(rotations: Rotations, fock: Matrices) -> Angles:
    """The gaps, lowered a little, since soft modes lie well below them."""
    gaps = rotations.floor_gaps(rotations.fixed_fock_diagonal(fock))
    return gaps - jnp.min(gaps) / 2


def right_hand_side(rotations: Rotations, fock: Matrices, loewdin: Array) -> Angles:
    """b after a warm start."""
    noise = _noise_on_sites(rotations.frame, fock, loewdin)
    return _as_angles(rotations, noise, _preconditioner(rotations, fock))


def _as_angles(rotations: Rotations, noise: Matrices, gaps: Angles) -> Angles:
    """b. It has no symmetry, or the instabilities that break one would be missed."""
    normal = rotations.pull_back(noise + noise.mT) / (2 * jnp.sqrt(rotations.metric))
    # Scaled by the gaps, b is noise whose variance falls slowly from 1 at the smallest gap.
    return normal * jnp.sqrt(gaps * jnp.sqrt(jnp.min(gaps) / gaps))


def _noise_on_sites(frame: Frame, like: Matrices, loewdin: Array) -> Matrices:
    """On Löwdin's functions it changes smoothly with the problem, as the frame's basis need not."""
    return sandwich(loewdin, _noise(like, len(loewdin), frame.functions))


def _noise(like: Matrices, size: int, unpadded: int | Count) -> Matrices:
    """A fixed matrix of unit normal numbers for each spin, which padding does not change."""
    spins, rows, columns = np.indices((len(like), size, size), sparse=True)
    stream = np.random.default_rng(0).normal(size=len(like) * size**2).astype(like.dtype)
    xp: Any = np if isinstance(unpadded, int) else jnp
    return jnp.asarray(xp.asarray(stream)[(spins * unpadded + rows) * unpadded + columns])
