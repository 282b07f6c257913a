"""Huang and Carter's functional with a bounded stretch: F = 1 + a s²/(1 + b s²)."""

import equinox as eqx

from ...core.checks import require_range
from ...core.scalars import Real, number
from ...planewave import Density
from ...planewave.grid import Field
from .base import faded_power
from .enhancement import reduced_gradient_squared
from .huang_carter import AbstractHuangCarter


class RevHC(AbstractHuangCarter):
    """Shao, Mi and Pavanello (2021), for semiconductors, metals and their surfaces.

    Attributes:
        a: The first slope of F.
        b: F levels off at 1 + a/b.
        beta: The exponent of the convolved density.
        rungs: Values of ξ on the ladder. Each costs two FFTs an evaluation.
    """

    a: Real = number(0.45)
    b: Real = number(0.1)
    beta: Real = number(2 / 3)
    rungs: int = eqx.field(default=48, static=True)

    def __check_init__(self) -> None:
        require_range("a", self.a, closed=True)
        require_range("b", self.b)

    def stretch(self, density: Density) -> Field:
        s2 = reduced_gradient_squared(density)
        return 1 + self.a / self.b * (1 - 1 / (1 + self.b * s2))

    def convolved(self, density: Density) -> Field:
        return faded_power(density, self.beta)
