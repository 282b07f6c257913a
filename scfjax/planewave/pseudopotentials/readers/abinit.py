"""ABINIT's formats 2, 3, 5, 6, 8 and 10, in Hartree and bohr. A label may end any line."""

import math
import re

import numpy as np

from ..elements import SYMBOLS
from ..local import Tabulated
from ..norm_conserving import NormConserving, TabulatedChannel
from ..provenance import functional_of_abinit_code
from . import fhi, hgh
from .text import (
    NO_SPIN_ORBIT,
    NORM_CONSERVING,
    columns,
    filled_lines,
    leading_numbers,
    parse_numbers,
    radial_potential,
)

_Tables = tuple[np.ndarray, np.ndarray, np.ndarray | None]  # r, V and the core density
_FIRST = re.compile(r"([\d.+\-EeDd]+[\s,]+){2}\d")  # zatom, zion, pspdat
_SECOND = re.compile(r"\d+[\s,]+(-?\d+[\s,]+){3}[1-9]\d+(?![\d.])")  # pspcod to mmax


def header_start(lines: list[str]) -> int | None:
    """The title before it may be blank, or any text, numbers too."""
    for i in (1, 0):
        if len(lines) > i + 1 and _FIRST.match(lines[i]) and _SECOND.match(lines[i + 1]):
            return i
    return None


def read(text: str, source: str) -> Tabulated | NormConserving:
    lines = filled_lines(text)
    start = header_start(lines)
    lines = lines[1 if start is None else start :]
    number, valence = leading_numbers(lines, 0, 2, "the line of zatom and zion")
    code, xc, highest, local, size = map(
        int, leading_numbers(lines, 1, 5, "the line of pspcod and mmax")
    )
    if code in (7, 17):
        raise ValueError(f"it is a PAW data set; {NORM_CONSERVING}")
    if code not in (2, 3, 5, 6, 8, 10):
        raise ValueError(f"it is in ABINIT's format {code}; only 2, 3, 5, 6, 8 and 10 are read")
    if not 1 <= number <= len(SYMBOLS):
        raise ValueError(f"its atomic number, {number:g}, is that of no element")
    element = SYMBOLS[int(number) - 1]
    names = {"element": element, "source": source, "made_for": functional_of_abinit_code(xc)}
    if code in (2, 3, 10):
        return NormConserving(*hgh.read(lines[2:], code, valence, highest), **names)  # pyright: ignore[reportArgumentType]
    if code == 8:
        (r, potential, core), channels = _format_8(lines[2:], local, size)
    else:
        r, potential, core = (_format_5 if code == 5 else _format_6)(lines[2:], highest + 1, size)
        channels = []
    return radial_potential(channels, r, potential, core, valence=valence, **names)


def _format_5(lines: list[str], channels: int, size: int) -> _Tables:
    """A logarithmic mesh, two lines for each l, the core's numbers, and a potential for each l."""
    first_radius, step = leading_numbers(lines, 0, 2, "the line of r1 and al")
    r = first_radius * np.exp(step * np.arange(size))
    radius, height = leading_numbers(lines, 1 + 2 * channels, 2, "the line of rchrg and fchrg")
    rest, potentials = iter(lines[2 + 2 * channels :]), []
    for _ in range(channels):
        next(rest, None)  # l, and perhaps a label
        words: list[str] = []
        while len(words) < size and (line := next(rest, None)):
            words += line.replace(",", " ").split()
        if len(words) < size:
            raise ValueError(f"a potential is truncated: {len(words)} values of {size}")
        potentials.append(parse_numbers(" ".join(words[:size]), "a potential"))
    fhi.require_alike(potentials)
    return r, potentials[0], height * _teter_core(r / radius) if min(radius, height) > 0 else None


def _teter_core(x: np.ndarray) -> np.ndarray:
    """[sinc(2x) / (1 - 4x²)(1 - x²)]² up to x = 3, as a sum of sincs, which has no 0/0."""
    weights = {0: 1, 1: 2 / 3, -1: 2 / 3, 2: 1 / 6, -2: 1 / 6}
    return sum(weight * np.sinc(2 * x - n) for n, weight in weights.items()) ** 2 * (x < 3)


def _format_6(lines: list[str], channels: int, size: int) -> _Tables:
    height = leading_numbers(lines, 0, 2, "the line of rchrg and fchrg")[1]
    r, potential, rest = fhi.local_potential(lines, channels)
    return r, potential, fhi.core(rest, r.size) if height > 0 else None


def _format_8(
    lines: list[str], local_channel: int, size: int
) -> tuple[_Tables, list[TabulatedChannel]]:
    """A block of projectors for each l. The local block takes the place of one, or comes last."""
    height = leading_numbers(lines, 0, 2, "the line of rchrg and fchrg")[1]
    leading_numbers(lines, 1, 1, "the line of nproj")
    counts = list(map(int, re.findall(r"\d+", re.split(r"[^\d\s,]", lines[1])[0])))
    if any(counts) and leading_numbers(lines, 2, 1, "the line of extension_switch")[0] in (2, 3):
        raise ValueError(f"it has spin-orbit projectors; {NO_SPIN_ORBIT}")
    # Each block is a line with its l, and then rows of an index, r and the values.
    row = re.compile(r"1[\s,]+[\d.][^\s,]*[\s,]+[+-]?[\d.]")
    first = next((i for i in range(4, len(lines)) if row.match(lines[i])), len(lines))
    nonlocal_channels = {degree for degree, count in enumerate(counts) if count}
    if local_channel in nonlocal_channels:
        raise ValueError(f"its local channel, l = {local_channel}, has nonlocal projectors too")
    channels, local = [], np.zeros(0)
    for degree in sorted(nonlocal_channels | {local_channel}):
        if degree == local_channel:
            local = columns(lines, first, size, 3, "the table")
        else:
            channels.append(_channel(lines, first, size, degree, counts[degree]))
        first += size + 1
    if height <= 0:
        return (local[1], local[2], None), channels
    core = columns(lines, first - 1, size, 3, "the core charge")[2] / (4 * math.pi)
    return (local[1], local[2], core), channels


def _channel(lines: list[str], first: int, size: int, degree: int, count: int) -> TabulatedChannel:
    what = f"the block of nonlocal projectors for l = {degree}"
    found, *energies = leading_numbers(lines, first - 1, 1 + count, what)
    if found != degree:
        raise ValueError(f"the file is damaged: {what} is missing")
    table = columns(lines, first, size, 2 + count, what)
    return TabulatedChannel.from_radial(degree, np.diag(energies), table[1], table[2:])
