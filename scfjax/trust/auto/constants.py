"""The numbers of `Auto` that can be tuned."""

import dataclasses
import math

import equinox as eqx

from ...core.checks import require_range
from ...core.scalars import Real, number
from ..orbitals import LEAST_GAP

GUESS_SHIFT = 0.5


class Constants(eqx.Module):
    """`Auto` describes them."""

    _: dataclasses.KW_ONLY
    guess_shift: Real = number(GUESS_SHIFT)
    first_shift: Real = number(0.0)
    shift_share: Real = number(1.0)
    shift_decay: Real = number(0.8)
    least_gap: Real = number(LEAST_GAP)
    nonlinearity: Real = number(0.1)
    first_radius: Real = number(0.5)
    largest_radius: Real = number(10.0)
    largest_turn: Real = number(1.0)
    good_ratio: Real = number(0.7)
    poor_ratio: Real = number(0.25)

    def __check_init__(self) -> None:
        for name in ("guess_shift", "first_shift", "shift_share", "nonlinearity"):
            require_range(name, getattr(self, name), closed=True)
        for name in ("least_gap", "first_radius", "largest_radius"):
            require_range(name, getattr(self, name))
        for name in ("good_ratio", "poor_ratio"):
            require_range(name, getattr(self, name), 0, 1)
        require_range("shift_decay", self.shift_decay, 0, 1, closed=True)
        require_range("largest_turn", self.largest_turn, 0, math.pi / 2)
