"""The bodies of ABINIT's formats 2, 3 and 10, which hold GTH potentials. Hartree and bohr.

The matrices h are the scalar-relativistic potential. The spin-orbit matrices k that follow them
are passed over, as in ABINIT without spinors.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..goedecker import GaussianChannel, GaussianLocal
from .text import leading_numbers

# h₁₂/h₂₂, h₁₃/h₃₃ and h₂₃/h₃₃ for each l (Hartwigsen, Goedecker and Hutter, 1998).
_RATIOS = (
    (-math.sqrt(3 / 5) / 2, math.sqrt(5 / 21) / 2, -math.sqrt(100 / 63) / 2),
    (-math.sqrt(5 / 7) / 2, math.sqrt(35 / 11) / 6, -14 / math.sqrt(11) / 6),
    (-math.sqrt(7 / 9) / 2, math.sqrt(63 / 143) / 2, -18 / math.sqrt(143) / 2),
)
_LOCAL = "the line of rloc"
_Part = tuple[float, np.ndarray]  # a radius, with the local coefficients or a channel's h


def read(
    lines: list[str], code: int, valence: float, highest: int
) -> tuple[GaussianLocal, tuple[GaussianChannel, ...]]:
    """From the lines after the header, whose `highest` l only format 3 needs."""
    if code == 3:
        return gaussian_potential(valence, *_format_3(iter(lines), highest))
    return gaussian_potential(valence, *(_format_2 if code == 2 else _format_10)(iter(lines)))


def gaussian_potential(
    valence: float, local: _Part, *blocks: _Part, **core: Any
) -> tuple[GaussianLocal, tuple[GaussianChannel, ...]]:
    """The local part and the channels. Each block, from l = 0 on, has the upper triangle of h."""
    channels = []
    for degree, (width, upper) in enumerate(blocks):
        if upper.any():
            count = np.flatnonzero(upper.any(axis=0))[-1] + 1
            h = (upper + np.triu(upper, 1).T)[:count, :count]
            channels.append(GaussianChannel(degree, h, width))  # pyright: ignore[reportArgumentType]
    if min(valence, local[0], *(channel.radius for channel in channels)) <= 0:
        raise ValueError("the file is damaged: its valence or a radius is not positive")
    return GaussianLocal(valence, *local, **core), tuple(channels)  # pyright: ignore[reportArgumentType]


def _format_2(lines: Iterator[str]) -> Iterator[_Part]:
    """Two s projectors and one p projector, which are not coupled."""
    local = _row(lines, 5, _LOCAL)
    yield local[0], local[1:]
    for degree, count in enumerate((2, 1)):
        row = _row(lines, 1 + count, f"h for l = {degree}")
        yield row[0], np.diag(row[1:])


def _format_3(lines: Iterator[str], highest: int) -> Iterator[_Part]:
    """The diagonal of each h, which fixes the rest. There is one f projector at most."""
    local = _row(lines, 5, _LOCAL)
    yield local[0], local[1:]
    for degree in range(highest + 1):
        row = _row(lines, 4 if degree < 3 else 2, f"h for l = {degree}")
        h = np.diag(row[1:])
        if degree < 3:
            h[0, 1], h[0, 2], h[1, 2] = _RATIOS[degree] * row[[2, 3, 3]]
        yield row[0], h
        if degree:
            _row(lines, 1, f"k for l = {degree}")


def _format_10(lines: Iterator[str]) -> Iterator[_Part]:
    """The upper triangle of each h, a row to a line."""
    yield _counted_row(lines, _LOCAL)
    for degree in range(int(_row(lines, 1, "the line of nnonloc")[0])):
        what = f"h for l = {degree}"
        radius, first = _counted_row(lines, what)
        h = np.zeros((first.size, first.size))
        for i in range(first.size):
            h[i, i:] = _row(lines, first.size - i, what) if i else first
        yield radius, h
        for count in range(first.size if degree else 0, 0, -1):
            _row(lines, count, f"k for l = {degree}")


def _row(lines: Iterator[str], count: int, what: str) -> np.ndarray:
    return leading_numbers([next(lines, "")], 0, count, what)


def _counted_row(lines: Iterator[str], what: str) -> _Part:
    """A radius, a count, and that many numbers."""
    line = [next(lines, "")]
    radius, count = leading_numbers(line, 0, 2, what)
    if count not in range(5):
        raise ValueError(f"the file is damaged: {what} has {count:g} where its count belongs")
    return radius, leading_numbers(line, 0, 2 + int(count), what)[2:]
