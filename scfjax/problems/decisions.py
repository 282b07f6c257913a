"""Control and economics, on seeded data."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.scalars import Flag, Real, number
from .base import AbstractTestMap, static


class ValueIteration(AbstractTestMap):
    """Bellman's equation for a decision process with `size` states and four actions."""

    size: int = static(50)
    discount: Real = number(0.98)

    @property
    def process(self) -> tuple[np.ndarray, np.ndarray]:
        """The rewards by action and state, and the chances of each next state."""
        rng = np.random.default_rng(0)
        return rng.normal(size=(4, self.size)), rng.dirichlet(
            np.full(self.size, 0.03), (4, self.size)
        )

    @property
    def y0(self) -> Array:
        return jnp.zeros(self.size)

    def _map(self, y: Array) -> Array:
        rewards, chances = self.process
        return jnp.max(rewards + self.discount * jnp.dot(chances, y), axis=0)


class Riccati(AbstractTestMap):
    """The cost matrix of a linear-quadratic regulator for an unstable plant with `size` states.

    Only the positive definite solution attracts.
    """

    size: int = static(4)

    @property
    def plant(self) -> tuple[np.ndarray, np.ndarray]:
        """A and B in x ← Ax + Bu. Each step costs |x|²/100 + |u|²."""
        drift, inputs = np.random.default_rng(0).normal(size=(2, self.size, self.size))
        return np.eye(self.size) + 0.1 * drift, 0.3 * inputs[:, :2]

    @property
    def y0(self) -> Array:
        return jnp.eye(self.size) / 100

    def _map(self, y: Array) -> Array:
        (a, b), y = self.plant, (y + y.T) / 2
        gain = jnp.linalg.solve(np.eye(b.shape[1]) + b.T @ y @ b, b.T @ y @ a)
        return np.eye(self.size) / 100 + a.T @ y @ (a - b @ gain)

    def _is_wanted(self, y: Array) -> Flag:
        return jnp.linalg.eigvalsh(y)[0] > 0


class MarketShares(AbstractTestMap):
    """The mean utilities of `size` products, from their shares (Berry, Levinsohn and Pakes, 1995).

    The shares are those of the utilities `truth`, for 200 consumers with tastes of their own.
    """

    size: int = static(25)

    @property
    def truth(self) -> np.ndarray:
        return np.linspace(-2, 1, self.size)

    def _log_shares(self, utilities: Array | np.ndarray) -> Array:
        rng = np.random.default_rng(0)
        tastes = rng.normal(size=(200, 3)) @ rng.normal(size=(3, self.size))
        return jnp.log(jax.nn.softmax(jnp.pad(utilities + tastes, ((0, 0), (1, 0))))[:, 1:].mean(0))

    @property
    def y0(self) -> Array:
        return jnp.zeros(self.size)

    def _map(self, y: Array) -> Array:
        return y + self._log_shares(self.truth) - self._log_shares(y)
