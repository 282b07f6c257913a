"""Published enhancement factors F for the Pauli energy."""

import jax.numpy as jnp
from jaxtyping import Array

from ...core.checks import require_range
from ...core.scalars import Real, number
from .enhancement import AbstractEnhancement

_SMALL = 1e-3  # (as)², below which the series avoids the root's infinite slope


class LKT(AbstractEnhancement):
    """Luo, Karasiev and Trickey (2018): F = 1/cosh(a s), so the Pauli energy is positive.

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


class PauliGaussian(AbstractEnhancement):
    """Constantin, Fabiano and Della Sala (2018): F = exp(-μ s²) + β q².

    The defaults are their PGSL0.25.

    Attributes:
        mu: μ. With 40/27 it follows the gradient expansion to second order.
        beta: β, the weight of the Laplacian. With None there is no such term, as in their PG1.
    """

    mu: Real = number(40 / 27)
    beta: Real | None = number(0.25)

    def __check_init__(self) -> None:
        require_range("mu", self.mu, closed=True)
        require_range("beta", self.beta, closed=True)

    @property
    def uses_laplacian(self) -> bool:
        return self.beta is not None

    def factor(self, s2: Array, q: Array) -> Array:
        return jnp.exp(-self.mu * s2) + (0 if self.beta is None else self.beta * q * q)
