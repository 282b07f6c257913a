"""What the parts of `Auto` know of it."""

from typing import Protocol

from ...core.scalars import Real


class Constants(Protocol):
    """The numbers of `Auto`, which describes them."""

    guess_shift: Real
    first_shift: Real
    shift_share: Real
    shift_decay: Real
    least_gap: Real
    nonlinearity: Real
    first_radius: Real
    largest_radius: Real
    largest_turn: Real
    good_ratio: Real
    poor_ratio: Real
