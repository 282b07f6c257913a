"""Numbers as Fortran writes them, and the checks on a radial table."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..local import Tabulated
from ..norm_conserving import NormConserving, TabulatedChannel, with_simpson_transform

PROJECTORS = "projectors are read from UPF, ABINIT's formats 2, 3, 8 and 10, and CP2K's files"
NORM_CONSERVING = "scfjax takes local and norm-conserving pseudopotentials only"
NO_SPIN_ORBIT = "scfjax has no spin-orbit coupling, so take the scalar-relativistic one"
# Beyond this a nonlocal potential's V + Z/r is its generator's noise, which can move the energy by
# 0.1 eV an atom. Quantum ESPRESSO stops here too.
_REACH = 10.0  # bohr


def parse_numbers(text: str, what: str) -> np.ndarray:
    words = text.lower().replace("d", "e").split()
    try:
        values = np.array(words, dtype=float)
    except ValueError:
        # Fortran drops the letter from a three-digit exponent: 1.0-100.
        words = [re.sub(r"(?<=\d)([+-]\d{3})$", r"e\1", word) for word in words]
        for word in words:
            if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", word):
                raise ValueError(f"{what} is truncated or damaged: {word!r} is no number") from None
        values = np.array(words, dtype=float)
    if not np.all(np.isfinite(values)):
        raise ValueError(f"{what} holds NaN or infinity")
    return values


def filled_lines(text: str) -> list[str]:
    return [line.strip() for line in text.split("\n") if line.strip()]


def leading_numbers(lines: list[str], index: int, count: int, what: str) -> np.ndarray:
    """The first `count` numbers of a header line; a label may follow them."""
    words = lines[index].replace(",", " ").split()[:count] if index < len(lines) else []
    if len(words) < count:
        raise ValueError(f"the file is truncated or damaged: {what} is missing")
    return parse_numbers(" ".join(words), what)


def columns(lines: list[str], first: int, size: int, count: int, what: str) -> np.ndarray:
    """The first `count` columns of `size` rows. Any further ones are ignored."""
    rows = [line.replace(",", " ").split()[:count] for line in lines[first : first + size]]
    if (whole := sum(len(row) == count for row in rows)) != size:
        raise ValueError(f"{what} is truncated: {whole} whole rows of {size}")
    return parse_numbers(" ".join(map(" ".join, rows)), what).reshape(size, count).T


def radial_table(
    r: np.ndarray,
    v: np.ndarray,
    valence: float,
    element: str | None,
    source: str,
    core: np.ndarray | None,
    made_for: str | None = None,
) -> Tabulated:
    if r.size < 8 or r[0] < 0 or np.any(np.diff(r) <= 0):
        raise ValueError("its radial mesh must have at least 8 increasing radii")
    last = np.searchsorted(r, min(r[-1], 20.0))
    if valence <= 0 or abs(r[last] * v[last] + valence) > 1e-3 * valence:
        raise ValueError(
            f"the potential does not reach -Z/r for Z = {valence:g}: at {r[last]:.3g} bohr, r V is "
            f"{r[last] * v[last]:.5g}. The table is truncated, or the valence is wrong"
        )
    return replace(Tabulated.from_radial(r, v, valence, element, source, core), made_for=made_for)


def radial_potential(
    channels: list[TabulatedChannel], r: np.ndarray, v: np.ndarray, core: Any, **names: Any
) -> Tabulated | NormConserving:
    """`names` are the other arguments of `radial_table`."""
    # Converters give local potentials a dummy projector of zero strength.
    acting = tuple(channel for channel in channels if np.any(channel.strengths))
    if not acting:
        return radial_table(r, v, core=core, **names)
    near = r <= _REACH
    local = radial_table(r[near], v[near], core=None if core is None else core[near], **names)
    local = with_simpson_transform(local, r[near], v[near])
    return NormConserving(local, acting, local.element, local.source, local.made_for)  # pyright: ignore[reportArgumentType]
