"""The .cpi file of fhi98PP, which is also the body of ABINIT's format 6. Hartree and bohr.

It has a potential for each angular momentum, so it is local only if they are all the same.
"""

import math
import re

import numpy as np

from ..local import Tabulated
from .text import PROJECTORS, columns, filled_lines, leading_numbers, radial_table


def is_cpi(lines: list[str]) -> bool:
    """It opens with the valence and the number of potentials, and ten unused lines."""
    return bool(re.fullmatch(r"[\d.+EeDd-]+[\s,]+[1-4]", lines[0]) and _block_starts(lines[:13]))


def read(text: str, source: str) -> Tabulated:
    lines = filled_lines(text)
    valence, count = leading_numbers(lines, 0, 2, "the line of the valence")
    r, potential, rest = local_potential(lines, int(count))
    return radial_table(r, potential, valence, None, source, core(rest, r.size) if rest else None)


def local_potential(lines: list[str], count: int) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The radii, the one potential of the first `count` blocks, and the lines after all blocks."""
    starts = _block_starts(lines)
    if len(starts) < count:
        raise ValueError(f"the file is truncated: it has {len(starts)} potentials of {count}")
    size = int(lines[starts[0]].replace(",", " ").split()[0])
    tables = [columns(lines, start + 1, size, 4, "a potential") for start in starts[:count]]
    require_alike([table[3] for table in tables])
    return tables[0][1], tables[0][3], lines[starts[-1] + 1 + size :]


def require_alike(potentials: list[np.ndarray]) -> None:
    if np.ptp(potentials, axis=0).max() > 1e-6:
        raise ValueError(f"it is nonlocal: its potentials differ with l; {PROJECTORS}")


def core(lines: list[str], size: int) -> np.ndarray:
    """Its rows hold r and 4π times the core density."""
    return columns(lines, 0, size, 2, "the core charge")[1] / (4 * math.pi)


def _block_starts(lines: list[str]) -> list[int]:
    """A block opens with its number of rows, and the ratio of successive radii."""
    opening = re.compile(r"[1-9]\d+[\s,]+(1\.\d+|0?\.1\d*[EeDd]\+?0*1)\S*(\s+[^\d\s.+-].*)?")
    return [i for i, line in enumerate(lines) if opening.fullmatch(line)]
