"""The Pauli-Gaussian family: the enhancement factor F = exp(-μ s²) + β q²."""

import jax.numpy as jnp
from jaxtyping import Array

from ...core.checks import require_range
from ...core.scalars import Real, number
from .enhancement import AbstractEnhancement


class PauliGaussian(AbstractEnhancement):
    """Constantin, Fabiano and Della Sala (2018). The defaults are their PGSL0.25.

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
