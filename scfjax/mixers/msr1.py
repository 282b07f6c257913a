"""Marks's multisecant rank-one method (2013), with the step sizes that he predicts (2021).

With r the residual, S the steps to the current point, and Y the falls of the residual along them,

    c = (TᵀY)⁺ Tᵀ r,   T = Y + αS,   y_next = y + β S c + σ (r - Y c).

α = 0 is MSBB and α → ∞ is MSGB. The greed σ and the damping β move towards the values that would
have been best for the last step. docs/mixers.md lists where this differs from GPAW's `msr1`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PyTree

from ..core.algebra import divide, inverse_lengths, matmul, real_dtype, sqrt, tree
from ..core.checks import require_count
from ..core.scalars import Real, Scalar, number
from .anchor import Anchor
from .base import AbstractMixer
from .least_squares import solve_regular
from .secants import Gamma, Secants
from .space import Space, add
from .warm_start import review_carried

Matrix: TypeAlias = Float[Array, "size size"]

_GREED_RATES, _DAMPING_RATES = (0.5, 1.5), (0.75, 4 / 3)  # the most that each changes in a step
_LEAST_DAMPING, _DAMPING_BIAS = 0.2, 0.1
_REJECTED, _RETREAT = 6.0, 0.25  # A residual that grows so much takes its step back to this share.


class _Memory(eqx.Module):
    secants: Secants
    anchor: Anchor
    predicted: PyTree  # S c at the anchor
    unpredicted: PyTree  # r - Y c
    greed: Scalar
    damping: Scalar
    radius: Scalar  # of the trust region


class _Model(NamedTuple):
    """The history's model of the map, in columns for which |Y_j| = 1."""

    secants: Secants
    space: Space
    columns: Matrix  # from those to the pairs as they are stored
    alpha: Scalar
    inverse_ty: Matrix
    inverse_ts: Matrix

    def products(self, vector: PyTree) -> tuple[Gamma, Gamma]:
        """Yᵀv and Tᵀv."""
        dual = self.space.dual(vector)
        s, f = (matmul(self.secants.against(self.space, x, dual), self.columns) for x in "xf")
        return -f, self.alpha * s - f

    def gamma(self, residual: PyTree) -> Gamma:
        """c, as the γ of `Secants.mix`."""
        return -matmul(self.columns, matmul(self.inverse_ty, self.products(residual)[1]))

    def best_length(self, step: PyTree, target: PyTree) -> Scalar:
        """The multiple of `step` that cancels `target`, by the Jacobian -Y (TᵀS)⁺ Tᵀ."""
        fall = matmul(self.products(target)[0], matmul(self.inverse_ts, self.products(step)[1]))
        return abs(divide(self.space.square(target).sum(), fall, 1.0))


class MSR1(AbstractMixer):
    """The default of WIEN2k and GPAW. The defaults are GPAW's, and suit the residual of a density.

    The history of a solve shows `step_size` (σ), `damping` (β) and `alpha`.

    Attributes:
        max_step_size: The bound that σ approaches.
        regularisation: Tikhonov's parameter for TᵀY, relative to its mean diagonal entry.
        history: Past points to keep.
        first_step_size: Of the first step, which is simple mixing.
        min_step_size: A floor under σ.
    """

    max_step_size: Real = number(0.75, low=0)
    regularisation: Real = number(5e-3, low=0)
    history: int = eqx.field(default=9, static=True)
    _: dataclasses.KW_ONLY
    first_step_size: Real = number(0.05, low=0)
    min_step_size: Real = number(0.02, low=0, closed=True)

    def __check_init__(self) -> None:
        require_count("history", self.history)

    def start(self, y: PyTree) -> tuple[_Memory, dict[str, Array]]:
        anchor, zero = Anchor.empty(y), jnp.zeros((), real_dtype(y))
        secants = Secants.empty(y, self.history, ("ff", "xf", "xx"))
        memory = _Memory(secants, anchor, anchor.y, anchor.y, zero, zero + 1, zero)
        return memory, dict.fromkeys(("step_size", "damping", "alpha"), zero)

    def carry_over(self, old: _Memory, fresh: _Memory) -> _Memory:
        secants = old.secants.carry_over(self.space(old.anchor.y), old.anchor)
        return tree.replace(fresh, secants=secants, greed=old.greed)

    def propose(
        self, y: PyTree, residual: PyTree, memory: _Memory, precondition: Callable[[PyTree], PyTree]
    ) -> tuple[PyTree, _Memory, dict[str, Array]]:
        space, residual = self.space(y), precondition(residual)
        new = Anchor(y, residual, space.square(residual).sum())
        secants, new, afresh = review_carried(memory.secants, memory.anchor, new)
        old = memory.anchor.forget(afresh)
        rejected = old.exists & ~(new.square < _REJECTED**2 * old.square)
        new = new.unless(rejected, old)
        secants = secants.push(space, old.pair(new), old.exists & ~rejected)

        model = _fit_model(secants, space, self.regularisation)
        greed, damping = tree.where(
            old.exists,
            self._predict_step_sizes(model, memory),
            (
                jnp.where(secants.ring.count > 0, memory.greed, self.first_step_size),
                jnp.ones_like(memory.damping),
            ),
        )
        gamma = model.gamma(new.residual)
        length = damping * sqrt(matmul(gamma, matmul(secants.gram("xx"), gamma)))
        radius = _trust_radius(space, memory)
        share = jnp.where(old.exists, jnp.clip(divide(radius, length, 1.0), 0.5, 1), 1)
        predicted = secants.predicted_step(y, share * gamma)
        unpredicted = secants.unexplained_residual(new.residual, share * gamma)

        after = _Memory(secants, new, predicted, unpredicted, greed, damping, radius * old.exists)
        onward = add(add(new.y, damping, predicted), share * greed, unpredicted)
        y, parts = tree.where(
            rejected,
            (add(old.y, _RETREAT, add(y, -1, old.y)), tree.replace(memory, secants=None)),
            (onward, tree.replace(after, secants=None)),
        )
        metrics = {"step_size": parts.greed, "damping": parts.damping, "alpha": model.alpha}
        return y, tree.replace(parts, secants=secants), metrics

    def _predict_step_sizes(self, model: _Model, last: _Memory) -> tuple[Scalar, Scalar]:
        """Halfway from the last σ and β to those that the new model finds best for that step."""
        bound, is_second = 2 / jnp.pi * self.max_step_size, model.secants.ring.count == 1
        best = bound * jnp.arctan(model.best_length(last.unpredicted, last.unpredicted) / bound)
        greed = last.greed * jnp.clip(sqrt(divide(best, last.greed)), *_GREED_RATES)
        greed = jnp.maximum(jnp.where(is_second, best, greed), self.min_step_size)

        explained = add(last.anchor.residual, -1, last.unpredicted)
        best = model.best_length(last.predicted, explained) + _DAMPING_BIAS
        damping = last.damping * jnp.clip((1 + best / last.damping) / 2, *_DAMPING_RATES)
        return jnp.minimum(greed, self.max_step_size), jnp.clip(damping, _LEAST_DAMPING, 1)


def _trust_radius(space: Space, last: _Memory) -> Scalar:
    """A running geometric mean of the last step's length."""
    step = add(last.predicted, last.greed / last.damping, last.unpredicted)
    length = last.damping * sqrt(space.square(step).sum())
    return jnp.where(last.radius > 0, sqrt(last.radius * length), length)


def _fit_model(secants: Secants, space: Space, regularisation: Real) -> _Model:
    scales = inverse_lengths(secants.centred_gram("ff"))
    yy, sf, ss = (scales[:, None] * secants.centred_gram(x) * scales for x in ("ff", "xf", "xx"))
    alpha = _largest_alpha(yy, -sf, regularisation)
    inverses = (_regular_inverse(x, regularisation) for x in (yy - alpha * sf, alpha * ss - sf.T))
    return _Model(secants, space, secants.centring_matrix(yy.dtype) * scales, alpha, *inverses)


def _largest_alpha(yy: Matrix, sy: Matrix, regularisation: Real) -> Scalar:
    """At most what gives S the weight of Y, and less if TᵀY would lose its positive eigenvalues.

    It keeps them while its symmetric part is positive, with a margin of a half.
    """
    root = jnp.linalg.cholesky(yy + regularisation * jnp.eye(len(yy), dtype=yy.dtype))
    left = solve_triangular(root, (sy + sy.T) / 2, lower=True)
    pencil = solve_triangular(root, left.T, lower=True)
    # As a Rayleigh quotient, the eigenvalue has a derivative also where empty slots share one.
    vector = jnp.linalg.eigh(tree.stop_gradient(pencil))[1][:, 0]
    lowest = matmul(vector, matmul(pencil, vector))
    balanced = sqrt(divide(jnp.sum(yy**2), jnp.sum(sy**2)))
    return balanced / jnp.maximum(1, -2 * lowest * balanced)


def _regular_inverse(matrix: Matrix, regularisation: Real) -> Matrix:
    diagonal = abs(jnp.diag(matrix))
    size = divide(diagonal.sum(), jnp.sum(diagonal > 0).astype(diagonal.dtype), 1.0)
    ridge = (regularisation * size) ** 2 * jnp.eye(len(matrix), dtype=matrix.dtype)
    return solve_regular(matmul(matrix.T, matrix) + ridge, matrix.T)
