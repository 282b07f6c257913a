"""Accelerators: from past iterates, a better Fock matrix to diagonalise than the latest."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.algebra import divide, epsilon, matmul, tree
from ..core.checks import require_count
from ..core.types import Count
from ..mixers.factor import inverse_lengths
from .energies import Matrices
from .frame import Frame, Point

Weights = Float[Array, " history"]


class AbstractAccelerator(eqx.Module):
    """Proposes a density and a Fock matrix; the solver takes an aufbau step from them."""

    @abc.abstractmethod
    def init(self, frame: Frame, start: Point) -> Any:
        """The empty memory."""

    @abc.abstractmethod
    def step(self, frame: Frame, point: Point, memory: Any) -> tuple[Matrices, Matrices, Any]:
        """D, F and the memory, after one more evaluated point."""


class OptimalDamping(AbstractAccelerator):
    """Minimise on the segment from a relaxed density to each new one (Cancès and Le Bris, 2000)."""

    def init(self, frame: Frame, start: Point) -> Point:
        return start

    def step(self, frame: Frame, point: Point, memory: Point) -> tuple[Matrices, Matrices, Point]:
        change, response = point.density - memory.density, point.fock - memory.fock
        descent, curvature = -frame.slope(memory.fock, change), frame.slope(response, change)
        # With no descent left to resolve, the relaxed density is on the manifold already.
        resolved = descent > 100 * epsilon(descent) * tree.norm(memory.fock)
        inside = memory.feasible & resolved & (curvature > descent)
        share = jnp.where(
            inside, divide(descent, curvature), jnp.where(resolved | ~memory.feasible, 1, 0.5)
        )
        density, fock = memory.density + share * change, memory.fock + share * response
        return density, fock, tree.replace(point, density=density, fock=fock)


class _Past(eqx.Module):
    densities: Float[Array, "history ..."]
    focks: Float[Array, "history ..."]
    errors: Float[Array, "history ..."]
    count: Count

    @property
    def newest(self) -> Count:
        return (self.count - 1) % self.errors.shape[0]

    @property
    def used(self) -> Bool[Array, " history"]:
        return jnp.arange(self.errors.shape[0]) < jnp.maximum(self.count, 1)


def _gram(a: Array, b: Array) -> Array:
    return matmul(a.reshape(a.shape[0], -1), b.reshape(b.shape[0], -1).T)


class AbstractSubspace(AbstractAccelerator):
    """A combination of the last `history` points, with weights that sum to one."""

    history: int = eqx.field(default=10, static=True)

    def __check_init__(self) -> None:
        require_count("history", self.history)

    @abc.abstractmethod
    def weights(self, past: _Past) -> Weights: ...

    def init(self, frame: Frame, start: Point) -> _Past:
        like = (start.density, start.fock, start.orbitals)
        densities, focks, errors = (jnp.zeros((self.history, *x.shape), x.dtype) for x in like)
        return _Past(densities, focks, errors, jnp.int32(0))

    def step(self, frame: Frame, point: Point, memory: _Past) -> tuple[Matrices, Matrices, _Past]:
        # A guess that is not idempotent is used once, and then overwritten.
        slot, error = memory.count % self.history, frame.commutator(point.density, point.fock)
        past = _Past(
            memory.densities.at[slot].set(point.density),
            memory.focks.at[slot].set(point.fock),
            memory.errors.at[slot].set(error),
            memory.count + 1,
        )
        weights = self.weights(past)
        density, fock = (jnp.tensordot(weights, x, 1) for x in (past.densities, past.focks))
        return density, fock, tree.replace(past, count=memory.count + point.feasible)


def _least_commutator(past: _Past) -> Weights:
    gram = _gram(past.errors, past.errors)
    scales = jnp.where(past.used, inverse_lengths(gram), 0)
    ridge = jnp.eye(gram.shape[0], dtype=gram.dtype) * 100 * epsilon(gram)
    weights = scales * jnp.linalg.solve(scales[:, None] * gram * scales + ridge, scales)
    latest = (jnp.arange(gram.shape[0]) == past.newest).astype(gram.dtype)
    return jnp.where(scales[past.newest] > 0, divide(weights, weights.sum()), latest)


class Pulay(AbstractSubspace):
    """DIIS: the combination with the least commutator FD - DF (Pulay, 1982)."""

    def weights(self, past: _Past) -> Weights:
        return _least_commutator(past)


class ADIIS(AbstractSubspace):
    """The convex combination with the least second-order energy (Hu and Yang, 2010).

    It fades into `Pulay` as the largest entry of the commutator falls below 0.1.
    """

    def weights(self, past: _Past) -> Weights:
        fock = past.focks[past.newest]
        changes = past.densities - past.densities[past.newest]
        linear, quadratic = _gram(changes, fock[None])[:, 0], _gram(changes, past.focks - fock)
        quadratic = (quadratic + quadratic.T) / 2

        def exchange(_: Array, weights: Weights) -> Weights:
            """Move weight from the worst point that has any to the best."""
            slopes = linear + matmul(quadratic, weights)
            best = jnp.argmin(jnp.where(past.used, slopes, jnp.inf))
            worst = jnp.argmax(jnp.where(weights > 0, slopes, -jnp.inf))
            move = jnp.zeros_like(weights).at[best].add(1).at[worst].add(-1)
            curvature = matmul(move, matmul(quadratic, move))
            length = jnp.where(curvature > 0, divide(-matmul(slopes, move), curvature), 1)
            return weights + jnp.minimum(length, weights[worst]) * move

        latest = (jnp.arange(self.history) == past.newest).astype(linear.dtype)
        convex = jax.lax.fori_loop(0, 10 * self.history, exchange, latest)
        share = jnp.minimum(10 * jnp.max(jnp.abs(past.errors[past.newest])), 1)
        return share * convex + (1 - share) * _least_commutator(past)
