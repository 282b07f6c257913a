"""CASTEP's .recpot: V(q) in eV Å³ on an even grid, and perhaps a core charge on that grid."""

import math
import re

import numpy as np

from ...units import BOHR, HARTREE
from ..local import Tabulated
from .text import PROJECTORS, filled_lines, parse_numbers


def read(text: str, source: str) -> Tabulated:
    parts = re.split(r"END\s+COMMENT.*", text, maxsplit=1, flags=re.IGNORECASE)
    if len(parts) < 2:
        raise ValueError("it has no END COMMENT line, so it is truncated or not a .recpot file")
    lines = filled_lines(parts[1])
    if "1000" not in lines:
        raise ValueError("the file is truncated: the closing line 1000 is missing")
    end = lines.index("1000")
    # A projector opens with its angular momentum, alone on a line. So may a table's last value,
    # but never as a bare digit with more lines to follow.
    after = [line for line in lines[end + 1 :] if re.match(r"[+-]?\.?\d", line)]
    if any(re.fullmatch("[0-3]", line) for line in lines[2 : end - 1] + after[:1]):
        raise ValueError(f"it has nonlocal projectors; {PROJECTORS}")
    numbers = parse_numbers(" ".join(lines[1:end]), "the table")
    if numbers.size < 9 or numbers[0] <= 0:
        raise ValueError("the table is truncated: it needs q_max and at least 8 values")
    potential = numbers[1:] / (HARTREE * BOHR**3)
    q = np.linspace(0, numbers[0] * BOHR, potential.size)
    # The file's own Coulomb strength must be taken out: next to q = 0 that part is so large
    # that a difference in the sixth digit of the units would swamp the rest. Two points
    # eliminate the curvature of the rest.
    near, next_near = (potential[0] - potential[1:3]) * q[1:3] ** 2
    strength = (16 * near - next_near) / 15
    charge = strength / (4 * math.pi)
    if charge < 0.5 or abs(charge / round(charge) - 1) > 2e-3:
        raise ValueError(
            f"its Coulomb tail gives a valence of {charge:.5g}, not a whole number; lines are "
            "missing, or the units are not eV and Å"
        )
    # At the longest waves the charge is the whole number, which keeps the cell neutral.
    # Elsewhere V(q) stays as the file has it.
    surplus = (strength - 4 * math.pi * round(charge)) * np.exp(-((q[1:] / 0.5) ** 4))
    potential[1:] += (4 * math.pi * round(charge) + surplus) / q[1:] ** 2
    core = parse_numbers(" ".join(line for line in after if line != "1000"), "the core charge")
    if core.size not in (0, q.size):
        raise ValueError(f"the core charge is truncated: {core.size} values of {q.size}")
    core = core if core.size else None
    return Tabulated(round(charge), q[1], potential, None, source, core)  # pyright: ignore[reportArgumentType]
