"""The safeguarded multisecant methods of Marks and Luke (2008), Algorithm III.1.

With g the residual, and S and Y the steps and residual changes centred on the current point,

    y_next = y + σ (g - Y A g) - S A g,

the unpredicted step plus the predicted one. The paper's Eq. III.3 has the other sign on σ, which
steps away from the fixed point. For the same reason SᵀY is negative, and α is subtracted from it.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..core.algebra import divide, inverse_lengths, matmul, real_dtype, sqrt
from ..core.algebra.tree import replace
from ..core.checks import require_count
from ..core.scalars import Real, Scalar, number
from .anchor import Anchor
from .base import AbstractMixer
from .least_squares import solve_regular
from .secants import Secants
from .space import Space, add, broadcast_prefix
from .warm_start import review_carried

Blocks = Float[Array, " blocks"]


class _Memory(eqx.Module):
    secants: Secants
    anchor: Anchor
    squares: Blocks  # of the anchor's residual
    products: Float[Array, "blocks size"]  # of the test vectors with that residual
    shares: Blocks  # ḡ of Eq. III.17
    step_size: Scalar


def _hashable(labels: PyTree) -> Any:
    leaves, structure = jax.tree.flatten(labels)
    return None if labels is None else (tuple(leaves), structure)


class AbstractMarksLuke(AbstractMixer):
    """The options and the step that MSBB and MSGB share. The defaults are the paper's.

    The history of a solve shows `step_size` (σ), `predicted_step` and `unpredicted_step`.

    Attributes:
        max_step_size: σ̄, the upper bound on σ.
        regularisation: α, added after the columns are scaled to unit length (Eq. III.16).
        step_ratio: R. σ is at most R times the predicted step over the residual (Eq. III.19).
        history: Past points to keep.
        blocks: A label for each part of the pytree, such as `{"grid": "a", "atoms": "b"}`. Each
            labelled block is weighted by the inverse of its mean share of the residual (Eq.
            III.18). With None there is one block.
        first_step_size: σ0. With None it follows Eq. III.21, with the largest relative
            residual of any block in place of WIEN2k's measures.
        min_step_size: A floor under σ after the first step, which the paper lacks (None). Eq.
            III.20 lets σ grow only as the residual falls, so one poor prediction can leave the
            steps too short for good. σ̄ comes first.
    """

    max_step_size: Real = number(0.2, low=0)
    regularisation: Real = number(1e-4, low=0)
    step_ratio: Real = number(0.1, low=0)
    history: int = eqx.field(default=8, static=True)
    blocks: Any = eqx.field(default=None, static=True, converter=_hashable)
    first_step_size: Real | None = number(None, low=0)
    min_step_size: Real | None = number(None, low=0, closed=True)
    tests: ClassVar[str]

    def __check_init__(self) -> None:
        require_count("history", self.history)

    def with_blocks(self, labels: PyTree) -> Self:
        return replace(self, blocks=_hashable(labels))

    def space(self, y: PyTree) -> Space:
        if self.blocks is None:
            return Space(self.weight)
        labels, structure = self.blocks
        indices = structure.unflatten([labels.index(label) for label in labels])
        by_leaf = jax.tree.leaves(broadcast_prefix("blocks", indices, y))
        return Space(self.weight, tuple(sorted(set(by_leaf)).index(i) for i in by_leaf))

    def start(self, y: PyTree) -> tuple[_Memory, dict[str, Array]]:
        blocks, zero = self.space(y).num_blocks, jnp.zeros((), real_dtype(y))
        secants = Secants.empty(y, self.history, {"ff", self.tests + "f"}, blocks)
        nothing = jnp.zeros(blocks, zero.dtype)
        products = jnp.zeros((blocks, self.history), zero.dtype)
        memory = _Memory(secants, Anchor.empty(y), nothing, products, nothing, zero)
        return memory, dict.fromkeys(("step_size", "predicted_step", "unpredicted_step"), zero)

    def carry_over(self, old: _Memory, fresh: _Memory) -> _Memory:
        return replace(fresh, secants=old.secants.carry_over(self.space(old.anchor.y), old.anchor))

    def propose(
        self, y: PyTree, residual: PyTree, memory: _Memory, precondition: Callable[[PyTree], PyTree]
    ) -> tuple[PyTree, _Memory, dict[str, Array]]:
        space, old, residual = self.space(y), memory.anchor, precondition(residual)
        dual = space.dual(residual)
        squares = space.inner(residual, dual)
        new = Anchor(y, residual, squares.sum())
        secants, new, afresh = review_carried(memory.secants, old, new)
        squares = jnp.where(afresh & (new.square == old.square), memory.squares, squares)
        y, residual, old, pair = new.y, new.residual, old.forget(afresh), old.pair(new)
        secants = secants.push(space, pair, old.exists)
        # The residual moved by the newest Δf, whose products are known: no second pass is needed.
        column = secants.grams[self.tests + "f"][:, :, memory.secants.ring.head]
        if self.tests == "f":
            newest = (squares - memory.squares + column[:, memory.secants.ring.head]) / 2
        else:
            newest = space.inner(pair["x"], dual)
        products = jnp.where(secants.ring.ages == 0, newest[:, None], memory.products + column)
        products = jax.lax.cond(
            secants.is_carried.any() & ~old.exists,
            lambda: space.products(secants.ring.rows[self.tests], dual),
            lambda: products,
        )
        shares = memory.shares + sqrt(divide(squares, new.square))
        weights = divide(jnp.max(shares), shares, 1.0)  # Ω²

        centring = secants.centring_matrix(shares.dtype)
        scales = inverse_lengths(secants.centred_gram("ff", weights))  # Ψ
        ridge = self.regularisation * (1 if self.tests == "f" else -1)
        matrix = scales[:, None] * secants.centred_gram(self.tests + "f", weights) * scales
        matrix += ridge * jnp.eye(self.history, dtype=matrix.dtype)
        tested = scales * matmul(
            jnp.where(secants.ring.in_use, matmul(weights, products), 0), centring
        )
        gamma = matmul(centring, scales * solve_regular(matrix, tested))
        predicted, unexplained = (
            secants.predicted_step(y, gamma),
            secants.unexplained_residual(residual, gamma),
        )

        def length(by_block: Blocks) -> Scalar:
            return sqrt(jnp.sum(weights * by_block))

        size, reach = length(squares), length(space.square(predicted))
        gradual = memory.step_size * jnp.clip(divide(length(memory.squares), size, 1.0), 0.5, 2)
        # With no prediction at all, Eq. III.19 would stop the iteration for good.
        bounded = jnp.where(reach > 0, self.step_ratio * divide(reach, size), gradual)
        later = jnp.minimum(gradual, bounded)
        if self.min_step_size is not None:
            later = jnp.maximum(later, self.min_step_size)
        later = jnp.minimum(later, self.max_step_size)
        first = self.first_step_size
        if first is None:
            change = jax.lax.cond(
                old.exists,
                lambda: jnp.zeros_like(size),
                lambda: jnp.max(
                    sqrt(divide(squares, space.square(y), 1e4 * (squares > 0))).astype(size.dtype)
                ),
            )
            first = self.max_step_size * (0.1 + jnp.exp(-2 * change))
        step_size = jnp.where(old.exists, later, first)
        metrics = {
            "step_size": step_size,
            "predicted_step": reach,
            "unpredicted_step": step_size * length(space.square(unexplained)),
        }
        memory = _Memory(secants, new, squares, products, shares, step_size)
        return add(add(y, 1, predicted), step_size, unexplained), memory, metrics


class MSBB(AbstractMarksLuke):
    """The multisecant form of Broyden's second method, which the paper recommends."""

    tests: ClassVar[str] = "f"


class MSGB(AbstractMarksLuke):
    """The multisecant form of Broyden's first method."""

    tests: ClassVar[str] = "x"
