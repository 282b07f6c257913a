"""The numbers of `Auto` that can be tuned."""

import dataclasses
import math

import equinox as eqx

from ...core.scalars import Real, number
from ..orbitals import LEAST_GAP

GUESS_SHIFT = 0.5


class Constants(eqx.Module):
    """`Auto` describes them."""

    _: dataclasses.KW_ONLY
    guess_shift: Real = number(GUESS_SHIFT, low=0, closed=True)
    first_shift: Real = number(0.0, low=0, closed=True)
    shift_share: Real = number(1.0, low=0, closed=True)
    shift_decay: Real = number(0.8, low=0, high=1, closed=True)
    least_gap: Real = number(LEAST_GAP, low=0)
    nonlinearity: Real = number(0.1, low=0, closed=True)
    first_radius: Real = number(0.5, low=0)
    largest_radius: Real = number(10.0, low=0)
    largest_turn: Real = number(1.0, low=0, high=math.pi / 2)
    good_ratio: Real = number(0.7, low=0, high=1)
    poor_ratio: Real = number(0.25, low=0, high=1)
