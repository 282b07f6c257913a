"""Accelerators: from past iterates, a better Fock matrix to diagonalise than the latest."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.algebra import Ring, divide, epsilon, inverse_lengths, matmul, tree
from ...core.checks import require_count, require_instance, require_like
from ..energies import Matrices
from ..orbitals import Frame, Point

Weights = Float[Array, " history"]


class AbstractAccelerator(eqx.Module):
    """Proposes a density and a Fock matrix; the solver takes an aufbau step from them."""

    @abc.abstractmethod
    def init(self, frame: Frame, start: Point) -> Any:
        """The empty memory."""

    @abc.abstractmethod
    def step(self, frame: Frame, point: Point, memory: Any) -> tuple[Matrices, Matrices, Any]:
        """D, F and the memory, after one more evaluated point."""


def check_accelerator(accelerator: AbstractAccelerator | None) -> None:
    if accelerator is not None:
        require_instance("accelerator", accelerator, AbstractAccelerator, "trust.Pulay()")


def checked_step(
    accelerator: AbstractAccelerator, frame: Frame, point: Point, memory: Any
) -> tuple[Matrices, Matrices, Any]:
    """`step`, checked."""
    found = tuple(accelerator.step(frame, point, memory))
    what = f"The output of `{type(accelerator).__name__}.step`"
    require_like(what, found, "(D, F, memory)", (point.density, point.fock, memory))
    return found  # pyright: ignore[reportReturnType]


class OptimalDamping(AbstractAccelerator):
    """Minimise on the segment from a relaxed density to each new one (Cancès and Le Bris, 2000)."""

    def init(self, frame: Frame, start: Point) -> Point:
        return start

    def step(self, frame: Frame, point: Point, memory: Point) -> tuple[Matrices, Matrices, Point]:
        change, response = point.density - memory.density, point.fock - memory.fock
        descent, curvature = -frame.slope(memory.fock, change), frame.slope(response, change)
        # With no descent left to resolve, the relaxed density is on the manifold already.
        resolved = descent > 100 * epsilon(descent) * tree.norm(memory.fock)
        inside = memory.idempotent & resolved & (curvature > descent)
        share = jnp.where(
            inside, divide(descent, curvature), jnp.where(resolved | ~memory.idempotent, 1, 0.5)
        )
        density, fock = memory.density + share * change, memory.fock + share * response
        return density, fock, tree.replace(point, density=density, fock=fock)


def _gram(a: Array, b: Array) -> Array:
    return matmul(a.reshape(a.shape[0], -1), b.reshape(b.shape[0], -1).T)


class AbstractSubspace(AbstractAccelerator):
    """A combination of the last `history` points, with weights that sum to one."""

    history: int = eqx.field(default=10, static=True)

    def __check_init__(self) -> None:
        require_count("history", self.history)

    @abc.abstractmethod
    def weights(self, past: Ring) -> Weights: ...

    def init(self, frame: Frame, start: Point) -> Ring:
        entry = {"densities": start.density, "focks": start.fock, "errors": start.orbitals}
        return Ring.empty(entry, self.history, 4 * self.history**2 * start.fock.dtype.itemsize)

    def step(self, frame: Frame, point: Point, memory: Ring) -> tuple[Matrices, Matrices, Ring]:
        error = frame.commutator(point.density, point.fock)
        past = memory.push({"densities": point.density, "focks": point.fock, "errors": error})
        weights = self.weights(past)
        density, fock = (
            jnp.tensordot(weights, past.rows[name], 1, precision="highest")
            for name in ("densities", "focks")
        )
        # A guess that is not idempotent is used only once.
        return density, fock, past.forget(~point.idempotent)


def _least_commutator(past: Ring) -> Weights:
    gram = _gram(past.rows["errors"], past.rows["errors"])
    scales = jnp.where(past.in_use, inverse_lengths(gram), 0)
    ridge = jnp.eye(gram.shape[0], dtype=gram.dtype) * 100 * epsilon(gram)
    weights = scales * jnp.linalg.solve(scales[:, None] * gram * scales + ridge, scales)
    latest = (past.ages == 0).astype(gram.dtype)
    return jnp.where(scales[past.slot(0)] > 0, divide(weights, weights.sum()), latest)


class Pulay(AbstractSubspace):
    """DIIS: the combination with the least commutator FD - DF (Pulay, 1982)."""

    def weights(self, past: Ring) -> Weights:
        return _least_commutator(past)


class ADIIS(AbstractSubspace):
    """The convex combination with the least second-order energy (Hu and Yang, 2010).

    It fades into `Pulay` as the largest entry of the commutator falls below 0.1.
    """

    def weights(self, past: Ring) -> Weights:
        newest = past.at(past.slot(0))
        fock, changes = newest["focks"], past.rows["densities"] - newest["densities"]
        linear, quadratic = (
            _gram(changes, fock[None])[:, 0],
            _gram(changes, past.rows["focks"] - fock),
        )
        quadratic = (quadratic + quadratic.T) / 2

        def exchange(_: Array, weights: Weights) -> Weights:
            """Move weight from the worst point that has any to the best."""
            slopes = linear + matmul(quadratic, weights)
            best = jnp.argmin(jnp.where(past.in_use, slopes, jnp.inf))
            worst = jnp.argmax(jnp.where(weights > 0, slopes, -jnp.inf))
            move = jnp.zeros_like(weights).at[best].add(1).at[worst].add(-1)
            curvature = matmul(move, matmul(quadratic, move))
            length = jnp.where(curvature > 0, divide(-matmul(slopes, move), curvature), 1)
            return weights + jnp.minimum(length, weights[worst]) * move

        latest = (past.ages == 0).astype(linear.dtype)
        convex = jax.lax.fori_loop(0, 10 * self.history, exchange, latest)
        share = jnp.minimum(10 * jnp.max(jnp.abs(newest["errors"])), 1)
        return share * convex + (1 - share) * _least_commutator(past)
