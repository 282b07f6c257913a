"""Which exchange-correlation functional a pseudopotential was made for, if its file tells."""

import re
import warnings
from collections.abc import Mapping

from .local import AbstractPseudopotential

# Short names, and Quantum ESPRESSO's for the gradient terms. The first to match counts, for the
# later ones are parts of the earlier: revPBE is "SLA PW RPB PBC".
_WORDS = {
    "PBE0": {"pbe0", "pb0x"},
    "HSE": {"hse", "hse06"},
    "B3LYP": {"b3lyp", "b3lp"},
    "SCAN": {"scan", "r2scan"},
    "TPSS": {"tpss"},
    "PBEsol": {"pbesol", "psx", "psc"},
    "revPBE": {"revpbe", "rpb", "revx"},
    "RPBE": {"rpbe", "hhnx"},
    "WC": {"wcx"},
    "PW91": {"pw91", "ggx", "ggc"},
    "OLYP": {"olyp", "optx"},
    "BLYP": {"blyp"},
    "BP": {"bp", "bp86", "p86"},
    "HCTH": {"hcth", "hcth93", "hcth120", "hcth407"},
    "PBE": {"pbe", "pbx"},
    "GGA": {"gga"},
    "LDA": {"lda", "pz", "pz81", "pw92", "vwn", "pade"},
}
_LOCAL_TERMS = {"sla", "slater", "pw", "hl", "wig", "gl", "obz", "obw", "nogx", "nogc"}
# ABINIT's own numbers, and pairs of libxc's, which it writes as -XXXCCC in either order.
_ABINIT_CODES = dict.fromkeys(range(1, 11), "LDA") | {11: "PBE", 14: "revPBE", 15: "RPBE", 23: "WC"}
_ABINIT_CODES |= dict.fromkeys((16, 17, 26, 27), "HCTH") | {18: "BLYP", 19: "BP"}
_LIBXC_PAIRS = {(101, 130): "PBE", (116, 133): "PBEsol", (106, 131): "BLYP", (106, 132): "BP"}
_LIBXC_PAIRS |= {(102, 130): "revPBE", (117, 130): "RPBE", (118, 130): "WC", (109, 134): "PW91"}
_LAST_LIBXC_LDA = 31
AUTO = "auto"  # for `xc`: that which the potentials were made for


def _words(text: str) -> list[str]:
    return re.findall(r"[a-z0-9]+", re.sub(r"pbe[-_ ]sol", "pbesol", text.lower()))


def functional_in_name(text: str) -> str | None:
    """From the name of a file or of a potential."""
    words = set(_words(text))
    return next((name for name, own in _WORDS.items() if words & own), None)


def functional_of_upf(terms: str) -> str | None:
    """From a header's short name or list of terms. One that is not known keeps its own words."""
    words = _words(terms)
    if not words or words[0] == "xc":
        # Numbers. Those with an L are libxc's, and the others depend on the writer's version.
        libxc = [int(number) for number in re.findall(r"(\d+)l\b", " ".join(words))]
        return functional_of_abinit_code(-1000 * libxc[0] - libxc[1]) if len(libxc) == 2 else None
    if set(words) <= _LOCAL_TERMS | _WORDS["LDA"]:
        return "LDA"
    found = functional_in_name(terms)
    return " ".join(words).upper() if found in (None, "LDA") else found


def functional_of_abinit_code(code: int) -> str | None:
    if code == 0:
        return None
    unknown = f"ABINIT's functional {code}"
    if code > 0:
        return _ABINIT_CODES.get(code, unknown)
    low, high = sorted(divmod(-code, 1000))
    return "LDA" if high <= _LAST_LIBXC_LDA else _LIBXC_PAIRS.get((low, high), unknown)


def functional_of_file(name: str, header: str | None) -> str | None:
    """Converters write the LDA or PBE into a header by default, so the name overrules those."""
    named = functional_in_name(name)
    if named is None or header not in (None, "LDA", "PBE") or (named, header) == ("GGA", "PBE"):
        return header
    return named


def functionals_of(potentials: Mapping[str, AbstractPseudopotential]) -> set[str]:
    """Those that fit the potentials which tell what they were made for."""
    told = (getattr(own, "made_for", None) for own in potentials.values())
    return {"PBE" if made_for == "GGA" else made_for for made_for in told if made_for}


def common_functional(potentials: Mapping[str, AbstractPseudopotential], otherwise: str) -> str:
    """That which the potentials were made for, or `otherwise` if none tells."""
    fitting = functionals_of(potentials)
    if len(fitting) > 1 or fitting - {"LDA", "PBE"}:
        told = {name: getattr(own, "made_for", None) for name, own in potentials.items()}
        listed = ", ".join(f"{name} for {made_for}" for name, made_for in told.items() if made_for)
        raise ValueError(
            f"The pseudopotentials were not all made for the LDA, nor all for PBE: {listed}. Take "
            "other files, or choose `xc` yourself."
        )
    return fitting.pop() if fitting else otherwise


def warn_if_made_for_another(potentials: Mapping[str, AbstractPseudopotential], xc: str) -> None:
    """For an `xc` that the user chose."""
    if (used := functional_in_name(xc)) is None:
        return
    for name, potential in potentials.items():
        made_for = getattr(potential, "made_for", None)
        fitting = "PBE" if made_for == "GGA" else made_for
        if fitting not in (None, used):
            setting = f"Set xc={fitting!r}" if fitting in ("LDA", "PBE") else "Pass it as `xc`"
            article = "the " * (made_for in ("LDA", "GGA"))
            warnings.warn(
                f"The pseudopotential of {name} was made for {article}{made_for}, but is used "
                f"with {xc.upper()}. {setting}, or take another file.",
                stacklevel=4,
            )
