"""Squared extrapolation (Varadhan and Roland, 2008), which users of EM know as SQUAREM.

A cycle takes three evaluations. Two plain steps from y give r = F(y) - y and the second difference
v. The third is at y + 2αr + α²v, with α = |r|/|v| (their scheme S3), and a plain step from there
ends the cycle. With α = 1 that is just three plain steps.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..core.algebra import divide, real_dtype, sqrt, tree
from ..core.scalars import Count, Real, Scalar, number
from .base import AbstractMixer
from .space import add


class _Memory(eqx.Module):
    phase: Count  # evaluations so far in this cycle
    kept: PyTree  # r after the first, and F(F(y)) after the second
    allowed: Scalar  # the residual norm above which the extrapolation is given up
    alpha: Scalar
    longest: Scalar  # the bound on α


class SQUAREM(AbstractMixer):
    """For a map whose plain iteration converges, but slowly. It keeps one copy of y.

    The history of a solve shows α as `step_size`.

    Attributes:
        growth: The bound on α starts at 1. It grows by this factor when α reaches it, and shrinks
            when such a step is given up, because its residual is not finite or is as large as y.
    """

    growth: Real = number(4.0, low=1)

    def start(self, y: PyTree) -> tuple[_Memory, dict[str, Array]]:
        one = jnp.ones((), real_dtype(y))
        return _Memory(jnp.int32(0), jax.tree.map(jnp.zeros_like, y), one, one, one), {
            "step_size": one
        }

    def propose(
        self, y: PyTree, residual: PyTree, memory: _Memory, precondition: Callable[[PyTree], PyTree]
    ) -> tuple[PyTree, _Memory, dict[str, Array]]:
        residual = precondition(residual)
        plain = add(y, 1, residual)

        def norm(vector: PyTree) -> Scalar:
            return sqrt(self.space(y).square(vector).sum())

        def begin() -> tuple[PyTree, _Memory]:
            return plain, tree.replace(memory, kept=residual)

        def extrapolate() -> tuple[PyTree, _Memory]:
            r, v = memory.kept, add(residual, -1, memory.kept)
            alpha = jnp.clip(divide(norm(r), norm(v), memory.longest), 1, memory.longest)
            after = tree.replace(
                memory, kept=plain, allowed=norm(residual) + norm(plain), alpha=alpha
            )
            return add(add(y, 2 * alpha - 1, r), alpha**2, v), after

        def stabilise() -> tuple[PyTree, _Memory]:
            good = norm(residual) <= memory.allowed
            moved = jnp.maximum(jnp.where(good, self.growth, 1 / self.growth) * memory.longest, 1)
            longest = jnp.where(memory.alpha >= memory.longest, moved, memory.longest)
            return tree.where(good, plain, memory.kept), tree.replace(memory, longest=longest)

        y, after = jax.lax.switch(memory.phase, [begin, extrapolate, stabilise])
        return y, tree.replace(after, phase=(memory.phase + 1) % 3), {"step_size": after.alpha}
