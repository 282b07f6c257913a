"""The point that the next secant pair is measured from."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..core.algebra import real_dtype, tree
from ..core.devices import zeros_like
from ..core.scalars import Flag, Scalar
from .space import add


class Anchor(eqx.Module):
    """An input, its residual, and that residual's squared norm, which is -1 before the first."""

    y: PyTree
    residual: PyTree
    square: Scalar

    @classmethod
    def empty(cls, y: PyTree) -> "Anchor":
        zeros = jax.tree.map(zeros_like, y)
        return cls(zeros, zeros, jnp.full((), -1, real_dtype(y)))

    @property
    def exists(self) -> Flag:
        return self.square != -1

    def forget(self, when: Flag) -> "Anchor":
        return tree.replace(self, square=jnp.where(when, -1, self.square))

    def pair(self, other: "Anchor") -> dict[str, PyTree]:
        """Δx and Δf from here to `other`."""
        return {"x": add(other.y, -1, self.y), "f": add(other.residual, -1, self.residual)}

    def unless(self, condition: Flag, other: "Anchor") -> "Anchor":
        return tree.where(condition, other, self)
