"""Estimation by EM and other monotone iterations, and two maps from probability."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.scalars import Flag, Real, number
from .base import AbstractOrderingMap, AbstractTestMap, static


class PoissonMixture(AbstractTestMap):
    """EM for the weight and the two means of a mixture of Poisson laws.

    The data are the days with 0 to 9 death notices in the Times (Hasselblad, 1969). Any point with
    equal means is a fixed point too.
    """

    size: int = static(3)

    @property
    def days(self) -> np.ndarray:
        return np.array([162, 267, 271, 185, 111, 61, 27, 8, 3, 1])

    @property
    def y0(self) -> Array:
        return jnp.array([0.8, 3.0, 3.5])

    def _map(self, y: Array) -> Array:
        days, notices = self.days, np.arange(10)
        weights, means = jnp.stack([y[0], 1 - y[0]])[:, None], y[1:, None]
        joint = jnp.exp(jnp.log(weights) + notices * jnp.log(means) - means)
        shares = days * joint / joint.sum(0)
        return jnp.append(shares[0].sum() / days.sum(), shares @ notices / shares.sum(1))

    def _is_wanted(self, y: Array) -> Flag:
        return (jnp.abs(y[1] - y[2]) > 1) & (jnp.abs(y[0] - 0.5) < 0.3)


class GaussianMixture(AbstractTestMap):
    """EM for the weights, means and widths of three normal laws, from `size` seeded samples."""

    size: int = static(600)

    @property
    def samples(self) -> np.ndarray:
        rng = np.random.default_rng(0)
        return rng.normal(rng.choice([-2.5, 0.0, 3.0], self.size, p=[0.3, 0.4, 0.3]), 0.9)

    @property
    def y0(self) -> Array:
        return jnp.array([[1 / 3, 1 / 3, 1 / 3], [-0.5, 0.1, 0.5], [2.0, 2.0, 2.0]])

    def _map(self, y: Array) -> Array:
        x, (weights, means, widths) = self.samples[:, None], y
        shares = jax.nn.softmax(jnp.log(weights / widths) - ((x - means) / widths) ** 2 / 2)
        totals = shares.sum(0)
        means = jnp.sum(shares * x, 0) / totals
        widths = jnp.sqrt(jnp.sum(shares * (x - means) ** 2, 0) / totals)
        return jnp.stack([totals / self.size, means, widths])

    def _is_wanted(self, y: Array) -> Flag:
        weights, means, _ = y  # At the others, two laws have merged or one has died out.
        return jnp.all(jnp.diff(jnp.sort(means)) > 1) & jnp.all(weights > 0.05)


class BradleyTerry(AbstractTestMap):
    """The strengths of `size` players from seeded results, by Zermelo's iteration.

    Each has met only the six nearest in rank. Any multiple of a solution is one.
    """

    size: int = static(30)

    @property
    def wins(self) -> np.ndarray:
        gaps = np.subtract.outer(np.arange(self.size), np.arange(self.size))
        met = (gaps > 0) & (gaps <= 3)
        upsets = np.random.default_rng(0).binomial(20, 1 / (1 + np.exp(0.1 * gaps)))
        return met * (20 - upsets) + (met * upsets).T

    @property
    def y0(self) -> Array:
        return jnp.ones(self.size)

    def _map(self, y: Array) -> Array:
        return self.wins.sum(1) / jnp.sum((self.wins + self.wins.T) / (y[:, None] + y), axis=1)

    def _is_wanted(self, y: Array) -> Flag:
        # Strengths that all tend to zero have a small residual too.
        return jnp.all(jnp.abs(self._residual(y)) < 1e-2 * y)


class GeometricMedian(AbstractTestMap):
    """The point nearest in sum to `size` seeded points in five dimensions (Weiszfeld, 1937)."""

    size: int = static(20)

    @property
    def points(self) -> np.ndarray:
        return np.random.default_rng(0).standard_cauchy((self.size, 5)) * [10, 1, 0.3, 0.1, 0.1]

    @property
    def y0(self) -> Array:
        return jnp.asarray(self.points.mean(0))

    def _map(self, y: Array) -> Array:
        weights = 1 / jnp.linalg.norm(self.points - y, axis=1)
        return weights @ self.points / weights.sum()

    def _is_wanted(self, y: Array) -> Flag:
        # Every data point is a fixed point, but there the others pull harder than it holds.
        distances = jnp.linalg.norm(self.points - y, axis=1, keepdims=True)
        pulls = jnp.where(distances > distances.min(), (self.points - y) / distances, 0)
        return jnp.linalg.norm(pulls.sum(0)) < 1.01


class Sinkhorn(AbstractTestMap):
    """The potential of entropic transport between two laws on `size` points in (0, 1).

    A solution plus a constant is one.
    """

    size: int = static(50)
    blur: Real = number(0.005)

    @property
    def marginals(self) -> np.ndarray:
        x = np.linspace(0, 1, self.size)
        laws = np.stack([np.exp(-20 * (x - 0.3) ** 2) + 0.05, 1.1 + np.cos(9 * x)])
        return laws / laws.sum(1, keepdims=True)

    @property
    def y0(self) -> Array:
        return jnp.zeros(self.size)

    def _map(self, y: Array) -> Array:
        x, (first, second) = np.linspace(0, 1, self.size), np.log(self.marginals)
        gain = -(np.subtract.outer(x, x) ** 2) / self.blur
        other = second - jax.nn.logsumexp(gain + y, axis=1)
        return first - jax.nn.logsumexp(gain + other, axis=1)


class ChannelCapacity(AbstractTestMap):
    """The best input law for a seeded channel with `size` inputs (Blahut and Arimoto, 1972).

    Every face of the simplex has a fixed point of its own.
    """

    size: int = static(8)

    @property
    def channel(self) -> np.ndarray:
        return np.random.default_rng(0).dirichlet(np.full(2 * self.size, 0.5), self.size)

    @property
    def y0(self) -> Array:
        return jnp.full(self.size, 1 / self.size)

    def _information(self, y: Array) -> Array:
        return jnp.sum(self.channel * jnp.log(self.channel / (y @ self.channel)), axis=1)

    def _map(self, y: Array) -> Array:
        information = self._information(y)
        return y * jnp.exp(information) / jnp.sum(y * jnp.exp(information))

    def _is_wanted(self, y: Array) -> Flag:
        information = self._information(y)  # No input, used or not, may carry more than the mean.
        return (jnp.min(y) > -1e-3) & (jnp.max(information) < y @ information + 1e-2)


class Extinction(AbstractOrderingMap):
    """The chance that a family line dies out, with `size` types of parent in a ring.

    Each has a Poisson number of children, `fertility` on average, of its own and the next type.
    The chance 1 is always a fixed point; it repels, and the start is near it.
    """

    size: int = static(10)
    fertility: Real = number(1.3)

    @property
    def y0(self) -> Array:
        return jnp.linspace(0.9, 0.99, self.size)

    def _map(self, y: Array) -> Array:
        return jnp.exp(self.fertility * ((y + jnp.roll(y, -1)) / 2 - 1))
