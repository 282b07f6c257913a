"""LKT: the enhancement factor F = 1/cosh(a s)."""

import jax.numpy as jnp
from jaxtyping import Array

from ...core.checks import require_range
from ...core.scalars import Real, number
from .enhancement import AbstractEnhancement

_SMALL = 1e-3  # (as)², below which the series avoids the root's infinite slope


class LKT(AbstractEnhancement):
    """Luo, Karasiev and Trickey (2018). It is semilocal, and its Pauli energy is positive.

    Attributes:
        a: How fast the Pauli energy falls with the reduced gradient s.
    """

    a: Real = number(1.3)

    def __check_init__(self) -> None:
        require_range("a", self.a, closed=True)

    def factor(self, s2: Array, q: Array) -> Array:
        x = self.a**2 * s2
        near, decay = jnp.minimum(x, _SMALL), jnp.exp(-jnp.sqrt(jnp.maximum(x, _SMALL / 2)))
        series = 1 - near * (1 / 2 - near * (5 / 24 - near * 61 / 720))
        return jnp.where(x < _SMALL, series, 2 * decay / (1 + decay * decay))
