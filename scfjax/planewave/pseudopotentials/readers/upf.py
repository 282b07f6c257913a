"""UPF 1 and 2, in Rydberg and bohr."""

import functools
import re

import numpy as np

from ..elements import SYMBOLS
from ..local import Tabulated
from ..norm_conserving import NormConserving, TabulatedChannel
from ..provenance import functional_of_upf
from .text import (
    NO_SPIN_ORBIT,
    NORM_CONSERVING,
    filled_lines,
    leading_numbers,
    parse_numbers,
    radial_potential,
)

_ATTRIBUTES = r"""(?:"[^"]*"|'[^']*'|[^>"'])*"""  # a quoted value may hold a >
_PROJECTOR = "a nonlocal projector"


def read(text: str, source: str) -> Tabulated | NormConserving:
    # UPF is rarely well-formed XML, and version 1 never is.
    text = re.sub(r"<PP_INFO>.*?</PP_INFO>|<!--.*?-->", "", text, flags=re.DOTALL)

    section = functools.partial(_section, text)
    header: dict[str, str]
    if tag := re.search(rf"<PP_HEADER\s(?=\s*\w+\s*=)({_ATTRIBUTES})>", text):
        header = _attributes(tag.group(1))
    else:
        lines = filled_lines(section("PP_HEADER"))
        keys = ("version", "element", "pseudo_type", "core_correction", "xc", "z_valence")
        header = {key: line.split()[0] for key, line in zip(keys, lines, strict=False)}
        header["functional"] = re.split("Exchange", "".join(lines[4:5]), flags=re.I)[0]

    def is_set(key: str) -> bool:
        return header.get(key, "F").strip(".").upper().startswith("T")

    kind = header.get("pseudo_type", "").upper()
    if kind == "PAW" or is_set("is_paw"):
        raise ValueError(f"it is a PAW data set; {NORM_CONSERVING}")
    if kind.startswith("US") or is_set("is_ultrasoft"):
        raise ValueError(f"it is ultrasoft; {NORM_CONSERVING}")
    if is_set("has_so") or _has_total_angular_momenta(text):
        raise ValueError(f"it has spin-orbit projectors; {NO_SPIN_ORBIT}")
    if "<UPF" in text and "</UPF>" not in text:
        raise ValueError("the file is truncated: the closing </UPF> is missing")
    element = header.get("element", "").capitalize()
    if element not in SYMBOLS:
        raise ValueError(f"its header names no element (found {element!r})")
    valence = leading_numbers([header.get("z_valence", "")], 0, 1, "z_valence")[0]
    if is_set("is_coulomb") or kind == "1/R":  # V is -Z/r, with no table
        return Tabulated(valence, 1e3, np.zeros(8), element, source)  # pyright: ignore[reportArgumentType]
    r = parse_numbers(section("PP_R"), "PP_R")

    def on_the_mesh(name: str) -> np.ndarray:
        values = parse_numbers(section(name), name)
        if values.size != r.size:
            raise ValueError(f"it is truncated: PP_R has {r.size} values and {name} {values.size}")
        return values

    core = on_the_mesh("PP_NLCC") if is_set("core_correction") else None
    made_for = functional_of_upf(header.get("functional", ""))
    names = {"valence": valence, "element": element, "source": source, "made_for": made_for}
    channels = _channels(text, r, is_old=tag is None)
    return radial_potential(channels, r, on_the_mesh("PP_LOCAL") / 2, core, **names)


def _section(text: str, name: str) -> str:
    match = re.search(rf"<{name}(?:\s{_ATTRIBUTES})?>(.*?)</{name}\s*>", text, flags=re.DOTALL)
    if match is None:
        raise ValueError(f"the file is truncated or damaged: it has no whole {name} section")
    return match.group(1)


def _attributes(tag: str) -> dict[str, str]:
    pairs = re.findall(r"""(\w+)\s*=\s*(["'])(.*?)\2""", tag, flags=re.DOTALL)
    return {key.lower(): value.strip() for key, _, value in pairs}


def _has_total_angular_momenta(text: str) -> bool:
    """Version 1 has a line of l and j for each projector. Without spin-orbit terms j is zero."""
    lines = filled_lines(_section(text, "PP_ADDINFO")) if "<PP_ADDINFO" in text else []
    return any(re.fullmatch(r"\d\s+\d\.50*", line) for line in lines)


def _channels(text: str, r: np.ndarray, is_old: bool) -> list[TabulatedChannel]:
    if "<PP_BETA" not in text:
        return []
    pattern = rf"<PP_BETA[.\d]*((?:\s{_ATTRIBUTES})?)>(.*?)</PP_BETA"
    blocks = re.findall(pattern, text, flags=re.DOTALL)
    strengths = (_old_strengths if is_old else _strengths)(_section(text, "PP_DIJ"), len(blocks))
    if not strengths.any():
        return []
    degrees, r_beta = np.zeros(len(blocks), int), np.zeros((len(blocks), r.size))
    for i, (tag, body) in enumerate(blocks):
        degrees[i], values = _old_projector(body) if is_old else _projector(tag, body, r.size)
        r_beta[i, : values.size] = values[: r.size]
    if np.any(strengths[degrees[:, None] != degrees]) or not np.allclose(strengths, strengths.T):
        raise ValueError("PP_DIJ is damaged: it is not symmetric, or joins unlike projectors")
    return [
        TabulatedChannel.from_radial(int(degree), strengths[np.ix_(own, own)] / 2, r, r_beta[own])
        for degree in np.unique(degrees)
        for own in [degrees == degree]
    ]


def _projector(tag: str, body: str, size: int) -> tuple[int, np.ndarray]:
    """Its angular momentum, and rβ."""
    attributes, values = _attributes(tag), parse_numbers(body, _PROJECTOR)
    degree = leading_numbers([attributes.get("angular_momentum", "")], 0, 1, f"l of {_PROJECTOR}")[
        0
    ]
    if values.size != int(attributes.get("size", size)):
        raise ValueError(f"{_PROJECTOR} is truncated: it has {values.size} values")
    return int(degree), values


def _old_projector(body: str) -> tuple[int, np.ndarray]:
    """Radii and a label may follow its values."""
    lines = filled_lines(body)
    degree = leading_numbers(lines, 0, 2, f"l of {_PROJECTOR}")[1]
    size = int(leading_numbers(lines, 1, 1, f"the size of {_PROJECTOR}")[0])
    words = " ".join(lines[2:]).split()[:size]
    if len(words) < size:
        raise ValueError(f"{_PROJECTOR} is truncated: it has {len(words)} values of {size}")
    return int(degree), parse_numbers(" ".join(words), _PROJECTOR)


def _strengths(body: str, count: int) -> np.ndarray:
    values = parse_numbers(body, "PP_DIJ")
    if values.any() and values.size != count**2:
        raise ValueError(f"PP_DIJ has {values.size} values for {count} nonlocal projectors")
    return np.resize(values, (count, count))


def _old_strengths(body: str, count: int) -> np.ndarray:
    """A count, and then i, j and D_ij on each line."""
    lines, strengths = filled_lines(body), np.zeros((count, count))
    for row in range(1, 1 + int(leading_numbers(lines, 0, 1, "the count in PP_DIJ")[0])):
        i, j, value = leading_numbers(lines, row, 3, "a line of PP_DIJ")
        if not (1 <= i <= count and 1 <= j <= count):
            raise ValueError(f"PP_DIJ names a nonlocal projector beyond the {count} that it has")
        strengths[int(i) - 1, int(j) - 1] = strengths[int(j) - 1, int(i) - 1] = value
    return strengths
