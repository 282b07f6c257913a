"""GTH potentials as CP2K lists them: many to a file, each opened by its element and its names."""

import itertools
import math
import re

import numpy as np

from ..norm_conserving import NormConserving
from ..provenance import functional_in_name
from .hgh import gaussian_potential
from .text import NO_SPIN_ORBIT, filled_lines, parse_numbers

_OPENING = re.compile(r"([A-Za-z]{1,2})\s+(.*GTH.*|ALL.*)", re.IGNORECASE)


def is_cp2k(text: str) -> bool:
    return bool(re.search(r"^\s*[A-Z][a-z]?[ \t]+\S*GTH.*\n[\d \t]+$", text, re.I | re.M))


def read(text: str, source: str, element: str | None, name: str | None) -> NormConserving:
    """Without a name, the file must have one entry for the element, or one that is its default."""
    entries = [entry for entry in _entries(text) if element in (None, entry[0])]
    if name is not None:
        found = [entry for entry in entries if name.upper() in map(str.upper, entry[1])][:1]
    elif len(entries) > 1:  # the default also has a name that does not give its valence
        found = [e for e in entries if not all(re.search(r"-q\d", n, re.I) for n in e[1])]
    else:
        found = entries
    if len(found) == 1:
        return _potential(*found[0], source)
    if not entries:
        raise ValueError(f"it has no potential for {element}")
    if element is None:
        raise ValueError("it holds many potentials, so the element must be given")
    names = ", ".join(entry[1][0] for entry in entries)
    problem = f"no potential {name}" if name else "several potentials"
    raise ValueError(
        f"it has {problem} for {element}. Choose from {names}, with "
        f"`planewave.read_gth({element!r}, name, file)`"
    )


def _entries(text: str) -> list[tuple[str, list[str], list[str]]]:
    """The element, the names and the lines of each."""
    entries: list[tuple[str, list[str], list[str]]] = []
    for line in filled_lines(re.sub(r"[#!].*", "", text)):
        if opening := _OPENING.fullmatch(line):
            entries.append((opening[1].capitalize(), opening[2].split(), []))
        elif entries:
            entries[-1][2].append(line)
    # "NA" holds the place of a potential that is not available.
    return [e for e in entries if not e[1][0].upper().startswith("ALL") and e[2] != ["NA"]]


def _potential(element: str, names: list[str], lines: list[str], source: str) -> NormConserving:
    what, words = f"the entry {element} {names[0]}", " ".join(lines[1:]).upper().split()
    if "SOC" in words:
        raise ValueError(f"{what} has spin-orbit terms; {NO_SPIN_ORBIT}")
    stream = iter(word for word in words if word != "NLCC")

    def take(count: float) -> np.ndarray:
        taken = list(itertools.islice(stream, max(int(count), 0)))
        if len(taken) != int(count):
            raise ValueError(f"{what} is truncated")
        return parse_numbers(" ".join(taken), what)

    valence = parse_numbers("".join(lines[:1]), what).sum()
    radius, count = take(2)
    coefficients, core = take(count), {}
    if "NLCC" in words:
        terms, core_radius, powers, height = take(4)
        if (terms, powers) != (1, 1):
            raise ValueError(f"{what} has a core correction of more than one Gaussian")
        core = {"core_radius": core_radius, "core_height": height / (4 * math.pi)}
    blocks = []
    for _ in range(int(take(1)[0])):
        width, count = take(2)
        upper = np.zeros((int(count), int(count)))
        upper[np.triu_indices(int(count))] = take(count * (count + 1) / 2)
        blocks.append((width, upper))
    if next(stream, None):
        raise ValueError(f"{what} is damaged: its numbers do not fit its counts")
    parts = gaussian_potential(valence, (radius, coefficients), *blocks, **core)
    made_for = functional_in_name(" ".join(names))
    return NormConserving(*parts, element, source, made_for)  # pyright: ignore[reportArgumentType]
