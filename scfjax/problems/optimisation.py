"""First-order and splitting methods. All but the first have kinks."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.scalars import Flag, Real, number
from .base import AbstractTestMap, static


def _shrink(x: Array, by: Real) -> Array:
    return jnp.sign(x) * jnp.maximum(jnp.abs(x) - by, 0)


def _sparse_system(size: int) -> tuple[np.ndarray, np.ndarray]:
    """A matrix with half as many rows as columns, and a vector with a tenth of its entries set."""
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(max(size // 2, 1), size)) / size**0.5
    return matrix, rng.normal(size=size) * (np.arange(size) % 10 == 0)


class DoubleWell(AbstractTestMap):
    """Gradient descent on a chain of `size` particles in double wells, from near the barrier.

    The energy is Σ (y² - 1)²/4 + `stiffness` (y - next y)²/2, and all ones is wanted.
    """

    size: int = static(30)
    stiffness: Real = number(4.0)

    @property
    def y0(self) -> Array:
        return 0.1 + 0.08 * jnp.sin(jnp.arange(self.size) ** 2.0)

    def _map(self, y: Array) -> Array:
        pull = self.stiffness * jnp.diff(jnp.pad(y, 1, "edge"), 2)
        return y + (y - y**3 + pull) / (2 + 4 * self.stiffness)

    def _is_wanted(self, y: Array) -> Flag:
        return jnp.all(y > 0.9)


class Lasso(AbstractTestMap):
    """Minimise |Ax - b|²/2 + `penalty` |x|₁ by proximal gradient steps."""

    size: int = static(100)
    penalty: Real = number(0.01)

    @property
    def data(self) -> tuple[np.ndarray, np.ndarray]:
        matrix, sparse = _sparse_system(self.size)
        return matrix, matrix @ sparse + 0.02 * np.sin(np.arange(len(matrix)) ** 2)

    @property
    def y0(self) -> Array:
        return jnp.zeros(self.size)

    def _map(self, y: Array) -> Array:
        matrix, target = self.data
        step = float(np.linalg.norm(matrix, 2)) ** -2
        return _shrink(y - step * (matrix @ y - target) @ matrix, step * self.penalty)


class BasisPursuit(AbstractTestMap):
    """Minimise |x|₁ subject to Ax = b by Douglas-Rachford splitting.

    The fixed points form a continuum, and `estimate` gives the same x for them all.
    """

    size: int = static(100)
    step: Real = number(0.1)

    @property
    def data(self) -> tuple[np.ndarray, np.ndarray]:
        """A, and the sparse x that b was made from."""
        return _sparse_system(self.size)

    def estimate(self, y: Array) -> Array:
        return _shrink(y, self.step)

    @property
    def y0(self) -> Array:
        return jnp.zeros(self.size)

    def _map(self, y: Array) -> Array:
        (matrix, sparse), x = self.data, self.estimate(y)
        return x - np.linalg.pinv(matrix) @ (matrix @ (2 * x - y - sparse))


class TotalVariation(AbstractTestMap):
    """Denoise a staircase by ADMM: minimise |x - signal|²/2 + `penalty` |Dx|₁.

    y holds the split variable z = Dx and the scaled multiplier.
    """

    size: int = static(60)
    penalty: Real = number(0.5)

    @property
    def signal(self) -> np.ndarray:
        return np.arange(self.size) // 15 % 2 + 0.2 * np.random.default_rng(0).normal(
            size=self.size
        )

    def estimate(self, y: Array) -> Array:
        differences = np.diff(np.eye(self.size), axis=0)
        inverse = np.linalg.inv(np.eye(self.size) + differences.T @ differences)
        return jnp.dot(inverse, self.signal + (y[0] - y[1]) @ differences)

    @property
    def y0(self) -> Array:
        return jnp.zeros((2, self.size - 1))

    def _map(self, y: Array) -> Array:
        shifted = jnp.diff(self.estimate(y)) + y[1]
        split = _shrink(shifted, self.penalty)
        return jnp.stack([split, shifted - split])
