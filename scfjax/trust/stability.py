"""The lowest eigenvalue of the orbital Hessian, by Davidson's method, one product at a time."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.algebra import divide, epsilon, matmul, tree
from ..core.scalars import Count, Flag, Scalar
from .rotations import Angles

_SPACE = 60


def threshold(like: Array) -> float:
    """An eigenvalue above minus this, in Hartree/rad², is no instability; some are zero."""
    return max(5e-6, 1e4 * epsilon(like))


class Davidson(eqx.Module):
    """A subspace, the Hessian's images of it, and its lowest Ritz pair."""

    vectors: Float[Array, "space angles"]
    images: Float[Array, "space angles"]
    count: Count
    pending: Angles  # the vector whose image has been asked for
    eigenvalue: Scalar
    eigenvector: Angles
    residual: Angles

    @classmethod
    def empty(cls, angles: int, like: Array) -> "Davidson":
        space = jnp.zeros((min(_SPACE, angles + 1), angles), like.dtype)
        unknown = jnp.full((), jnp.nan, like.dtype)
        return cls(space, space, jnp.int32(0), space[0], unknown, space[0], space[0])

    def absorb(self, image: Angles) -> "Davidson":
        """Take in the image of the pending vector."""
        size = self.vectors.shape[0]
        used = jnp.arange(size) <= self.count
        vectors, images = (
            jax.lax.dynamic_update_index_in_dim(rows, new, self.count, 0) * used[:, None]
            for rows, new in ((self.vectors, self.pending), (self.images, image))
        )
        matrix = matmul(vectors, images.T)
        out_of_the_way = jnp.diag(jnp.where(used, 0, 1 + jnp.abs(matrix[0, 0])))
        values, ritz = jnp.linalg.eigh(matrix + out_of_the_way)
        vector = matmul(ritz[:, 0], vectors)
        residual = matmul(ritz[:, 0], images) - values[0] * vector
        # A full subspace shrinks to its lowest third.
        full = self.count + 1 == size
        turn = jnp.where(full, ritz.T, jnp.eye(size, dtype=image.dtype))
        count = jnp.where(full, max(size // 3, 1), self.count + 1)
        vectors, images = matmul(turn, vectors), matmul(turn, images)
        return Davidson(vectors, images, count, self.pending, values[0], vector, residual)

    @property
    def settled(self) -> Flag:
        """A positive eigenvalue must be pinned down. A negative one only has to show the way."""
        share = jnp.where(self.eigenvalue > 0, 0.03, -1.0)
        floor = 20 * threshold(self.eigenvalue)
        return tree.norm(self.residual) < jnp.maximum(share * self.eigenvalue, floor)

    def extended(self, candidate: Angles) -> "Davidson":
        """With the new part of `candidate` as the pending vector."""
        vectors = self.vectors * (jnp.arange(self.vectors.shape[0]) < self.count)[:, None]
        for _ in range(2):
            candidate -= matmul(matmul(vectors, candidate), vectors)
            candidate = divide(candidate, tree.norm(candidate))
        return tree.replace(self, pending=candidate)


def symmetry_free_start(gaps: Angles) -> Angles:
    """A start in no symmetry class, or the instabilities that break symmetry would be missed."""
    return jnp.asarray(np.random.default_rng(0).normal(size=gaps.size), gaps.dtype) / gaps**2
