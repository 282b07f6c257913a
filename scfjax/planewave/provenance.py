"""Which exchange-correlation functional a pseudopotential was made for, if its file tells."""

import re
import warnings
from collections.abc import Mapping

from .pseudopotentials import AbstractPseudopotential

_WORDS = {
    "LDA": {"lda", "pz", "pz81", "pw92", "vwn", "pade"},
    "GGA": {"gga", "pbe", "pbesol", "revpbe", "rpbe", "pbx", "pbc", "pw91", "blyp"},
}
_ABINIT_CODES = {"LDA": {1, 2, 7, -1009, -1012}, "GGA": {11, 14, 15, -101130, -116133}}


def family_in(text: str) -> str | None:
    """`"LDA"` or `"GGA"`, from a file's name or a functional's. A GGA's may name its LDA part."""
    words = set(re.split(r"[^a-z0-9]+", text.lower()))
    return next((family for family in ("GGA", "LDA") if words & _WORDS[family]), None)


def family_of_abinit_code(code: int) -> str | None:
    return next((family for family, codes in _ABINIT_CODES.items() if code in codes), None)


def warn_if_made_for_another(potentials: Mapping[str, AbstractPseudopotential], xc: str) -> None:
    used = family_in(xc)
    for name, potential in potentials.items():
        if used and (made_for := getattr(potential, "made_for", None)) not in (None, used):
            advice = "PBE" if made_for == "GGA" else "LDA"
            warnings.warn(
                f"The pseudopotential of {name} was made for the {made_for}, but is used with "
                f"{xc.upper()}. Set xc={advice!r}, or take another file.",
                stacklevel=4,
            )
