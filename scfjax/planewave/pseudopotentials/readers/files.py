"""From a file to a checked table: its format and its element."""

import dataclasses
import functools
import importlib.util
import os
import re
from collections.abc import Callable
from pathlib import Path

from ..elements import SYMBOLS, can_have_valence
from ..local import Tabulated
from ..norm_conserving import NormConserving
from ..provenance import functional_of_file
from . import abinit, cp2k, fhi, recpot, upf
from .text import NORM_CONSERVING, filled_lines

Source = str | os.PathLike[str]
_BY_ENDING = {".recpot": recpot.read, ".upf": upf.read, ".cpi": fhi.read}
_BY_ENDING |= dict.fromkeys((".lps", ".psp", ".psp8", ".fhi", ".hgh"), abinit.read)


class PseudopotentialError(ValueError):
    """A pseudopotential cannot be used. The message names the file and the cause."""


def read_norm_conserving(path: Source, element: str | None = None) -> Tabulated | NormConserving:
    """Read a local or a norm-conserving potential. The file's content tells its format.

    A local one, from a `.recpot`, UPF or `.cpi` file or ABINIT's format 5, 6 or 8, is `Tabulated`.
    One with projectors, from UPF, ABINIT's 2, 3, 8 or 10 or CP2K's GTH, is `NormConserving`.

    Args:
        path: The file, or a name such as `"gth-pbe"` for that potential in PySCF's tables.
        element: The symbol that the file must be for. A `.recpot` or `.cpi` file does not name
            its element, so its valence and the start of its name are checked instead.
    """
    is_name = re.fullmatch(r"gth-[\w-]+", str(path), re.IGNORECASE) and not Path(path).exists()
    if is_name and element is not None:
        return read_gth(element, str(path))
    return _read(path, element)


def read_gth(element: str, name: str = "gth-pbe", file: Source | None = None) -> NormConserving:
    """A potential of Goedecker, Teter and Hutter, from PySCF's tables or from a CP2K `file`.

    `"gth-pbe"` and `"gth-lda"` take the element's usual valence, and `"gth-pbe-q10"` another.
    """
    if file is None:
        package = importlib.util.find_spec("pyscf")
        if package is None or package.origin is None:
            raise PseudopotentialError(
                f"{name}: PySCF has the tables, and it is not installed. Install scfjax with its "
                "extra `pyscf`, or give a CP2K file."
            )
        file = Path(package.origin).parent / "pbc" / "gto" / "pseudo" / "GTH_POTENTIALS"
    potential = _read(file, element, name)
    if not isinstance(potential, NormConserving) or isinstance(potential.local, Tabulated):
        raise PseudopotentialError(f"{file}: it is no CP2K file of GTH potentials.")
    return potential


def _read(path: Source, element: str | None, name: str | None = None) -> Tabulated | NormConserving:
    path = Path(path).expanduser()
    try:
        # Only comments can hold anything but ASCII, so an unknown code page does no harm.
        text = path.read_text(encoding="utf-8-sig", errors="replace")
        return _parse(text, path, element, name)
    except OSError as error:
        raise PseudopotentialError(f"{path}: cannot be read: {error.strerror}.") from error
    except ValueError as error:
        raise PseudopotentialError(f"{path}: {error}.") from None


@functools.lru_cache(maxsize=32)
def _parse(
    text: str, path: Path, element: str | None, name: str | None
) -> Tabulated | NormConserving:
    if "\0" in text:
        raise ValueError("it is compressed, binary or UTF-16; save it as plain text in UTF-8")
    if not text.strip():
        raise ValueError("the file is empty")
    if "<paw_setup" in text or "<paw_dataset" in text:
        raise ValueError(f"it is a PAW data set; {NORM_CONSERVING}")
    # The title of an ABINIT file can look like the opening of CP2K's.
    if "<PP_HEADER" not in text and cp2k.is_cp2k(text) and not _is_abinit(text):
        return cp2k.read(text, str(path), element, name)
    table = _reader(text, path.suffix.lower())(text, str(path))
    if element is not None:
        check_element(table, element, path.name)
    return dataclasses.replace(table, made_for=functional_of_file(path.name, table.made_for))


def _is_abinit(text: str) -> bool:
    return abinit.header_start(filled_lines(text)) is not None


def _reader(text: str, ending: str) -> Callable[[str, str], Tabulated | NormConserving]:
    lines = filled_lines(text)
    if "<PP_HEADER" in text:
        return upf.read
    if re.search(r"^\s*END\s+COMMENT", text, flags=re.IGNORECASE | re.MULTILINE):
        return recpot.read
    if _is_abinit(text):
        return abinit.read
    if fhi.is_cpi(lines):
        return fhi.read
    # The reader that its name suggests can best say what is wrong with it.
    if ending in _BY_ENDING:
        return _BY_ENDING[ending]
    raise ValueError("unknown format; it is not .recpot, UPF, .cpi, CP2K's or ABINIT's")


def check_element(table: Tabulated | NormConserving, element: str, file_name: str = "") -> None:
    """Raise a ValueError if there is any sign that `table` is for another element."""
    if (found := table.element) is None and element in SYMBOLS:
        valence = float(table.valence)
        if not can_have_valence(element, valence):
            raise ValueError(f"its valence is {valence:g}, so it is not for {element}")
        hint = re.split(r"[^A-Za-z]", file_name)[0].capitalize()
        if hint in SYMBOLS and can_have_valence(hint, valence):
            found = hint
    if found not in (None, element):
        raise ValueError(f"it is for {found}, but was given for {element}")
