"""Iterations of numerical linear algebra, on seeded matrices."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.scalars import Flag
from .base import AbstractTestMap, static


class PowerMethod(AbstractTestMap):
    """The dominant eigenvector of a matrix with eigenvalues from 0.1 to 1. The others repel."""

    size: int = static(30)

    @property
    def matrix(self) -> np.ndarray:
        vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(self.size, self.size)))[0]
        return vectors * np.linspace(0.1, 1, self.size) @ vectors.T

    @property
    def y0(self) -> Array:
        return jnp.full(self.size, self.size**-0.5)

    def _map(self, y: Array) -> Array:
        image = jnp.dot(self.matrix, y)
        return image / jnp.linalg.norm(image)

    def _is_wanted(self, y: Array) -> Flag:
        return y @ self.matrix @ y > np.linalg.eigvalsh(self.matrix)[-1] - 0.45 / self.size


class MarkovChain(AbstractTestMap):
    """The stationary law of a lazy walk on a ring, with a few shortcuts. The total is conserved."""

    size: int = static(60)

    @property
    def matrix(self) -> np.ndarray:
        rng, eye = np.random.default_rng(0), np.eye(self.size)
        steps = sum(np.roll(eye, k, 0) * rng.uniform(0.5, 1.5, self.size) for k in (-1, 0, 1))
        rates = steps + 0.3 * (rng.random(eye.shape) < 0.3 / self.size)
        return rates / rates.sum(0)

    @property
    def y0(self) -> Array:
        return jnp.full(self.size, 1 / self.size)

    def _map(self, y: Array) -> Array:
        return jnp.dot(self.matrix, y)

    def _is_wanted(self, y: Array) -> Flag:
        return jnp.abs(jnp.sum(y) - 1) < 1e-2


class LowRank(AbstractTestMap):
    """The left factor of the best fit of rank 3 to a matrix, by alternating least squares.

    Any basis of the answer's span is a solution. Other singular vectors give saddle points.
    """

    size: int = static(20)

    @property
    def matrix(self) -> np.ndarray:
        return np.random.default_rng(0).normal(size=(self.size, self.size + 5))

    @property
    def y0(self) -> Array:
        return jnp.eye(self.size, 3)

    def _map(self, y: Array) -> Array:
        right = jnp.linalg.solve(y.T @ y, y.T @ self.matrix)
        return jnp.linalg.solve(right @ right.T, right @ self.matrix.T).T

    def _is_wanted(self, y: Array) -> Flag:
        squares = np.linalg.svdvals(self.matrix) ** 2
        captured = jnp.sum((jnp.linalg.qr(y)[0].T @ self.matrix) ** 2)
        return captured > squares[:2].sum() + squares[2:4].sum() / 2  # between the two best spans


class AlternatingProjections(AbstractTestMap):
    """Project on two subspaces in turn. The answer is the start's projection on what they share."""

    size: int = static(40)

    @property
    def normals(self) -> np.ndarray:
        """Orthonormal columns that span each subspace's complement."""
        first, tilt = np.random.default_rng(0).normal(size=(2, self.size, max(self.size // 4, 1)))
        return np.linalg.qr(np.stack([first, first + 0.2 * tilt]))[0]

    @property
    def y0(self) -> Array:
        return jnp.ones(self.size)

    def _map(self, y: Array) -> Array:
        for normal in self.normals:
            y = y - normal @ (y @ normal)
        return y

    def _is_wanted(self, y: Array) -> Flag:
        normals, moved = np.hstack([*self.normals]), y - self.y0
        return jnp.max(jnp.abs(moved - normals @ np.linalg.pinv(normals) @ moved)) < 1e-2
