"""UPF 1 and 2, in Rydberg and bohr."""

import re

import numpy as np

from ..elements import SYMBOLS
from ..provenance import family_in
from ..pseudopotentials import Tabulated
from .text import LOCAL_ONLY, filled_lines, leading, parse_numbers, radial_table

_ATTRIBUTES = r"""(?:"[^"]*"|'[^']*'|[^>"'])*"""  # a quoted value may hold a >


def read(text: str, source: str) -> Tabulated:
    # UPF is rarely well-formed XML, and version 1 never is.
    text = re.sub(r"<PP_INFO>.*?</PP_INFO>|<!--.*?-->", "", text, flags=re.DOTALL)

    def section(name: str) -> str:
        match = re.search(rf"<{name}(?:\s{_ATTRIBUTES})?>(.*?)</{name}\s*>", text, flags=re.DOTALL)
        if match is None:
            raise ValueError(f"the file is truncated or damaged: it has no whole {name} section")
        return match.group(1)

    header: dict[str, str]
    if tag := re.search(rf"<PP_HEADER\s(?=\s*\w+\s*=)({_ATTRIBUTES})>", text):
        pairs = re.findall(r"""(\w+)\s*=\s*(["'])(.*?)\2""", tag.group(1), flags=re.DOTALL)
        header = {key.lower(): value.strip() for key, _, value in pairs}
    else:
        lines = filled_lines(section("PP_HEADER"))
        keys = ("version", "element", "pseudo_type", "core_correction", "xc", "z_valence")
        header = {key: line.split()[0] for key, line in zip(keys, lines, strict=False)}
        header["functional"] = "".join(lines[4:5])

    def is_set(key: str) -> bool:
        return header.get(key, "F").strip(".").upper().startswith("T")

    kind = header.get("pseudo_type", "").upper()
    if kind == "PAW" or is_set("is_paw"):
        raise ValueError(f"it is a PAW data set; {LOCAL_ONLY}")
    if kind.startswith("US") or is_set("is_ultrasoft"):
        raise ValueError(f"it is ultrasoft; {LOCAL_ONLY}")
    if "<UPF" in text and "</UPF>" not in text:
        raise ValueError("the file is truncated: the closing </UPF> is missing")
    if "<PP_NONLOCAL" in text and "<PP_BETA" in text:
        # Converters give local potentials a dummy projector of zero strength.
        strengths = section("PP_DIJ")
        if tag is None:
            strengths = " ".join(line.split()[-1] for line in filled_lines(strengths)[1:])
        if np.any(parse_numbers(strengths, "PP_DIJ")):
            raise ValueError(f"it has nonlocal projectors; {LOCAL_ONLY}")
    element = header.get("element", "").capitalize()
    if element not in SYMBOLS:
        raise ValueError(f"its header names no element (found {element!r})")
    valence = leading([header.get("z_valence", "")], 0, 1, "z_valence")[0]
    if is_set("is_coulomb") or kind == "1/R":  # V is -Z/r, with no table
        return Tabulated(valence, 1e3, np.zeros(8), element, source)  # pyright: ignore[reportArgumentType]
    r = parse_numbers(section("PP_R"), "PP_R")

    def on_the_mesh(name: str) -> np.ndarray:
        values = parse_numbers(section(name), name)
        if values.size != r.size:
            raise ValueError(f"it is truncated: PP_R has {r.size} values and {name} {values.size}")
        return values

    core = on_the_mesh("PP_NLCC") if is_set("core_correction") else None
    made_for = family_in(header.get("functional", ""))
    return radial_table(r, on_the_mesh("PP_LOCAL") / 2, valence, element, source, core, made_for)
