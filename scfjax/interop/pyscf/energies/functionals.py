"""A functional of the user's own, in place of `mf.xc`."""

from typing import Any

from .... import planewave
from .... import xc as ours
from ....trust.energies import as_functional
from ..mean_field.refusals import require_replaceable_functional

_BY_NAME = {"LDA,PZ": ours.lda, "PBE": ours.pbe}  # PySCF's names for the same functionals
_TWINS = {planewave.xc.lda: ours.lda, planewave.xc.pbe: ours.pbe}


def checked_functional(mf: Any, xc: Any) -> Any:
    """`xc` as a pytree."""
    require_replaceable_functional(mf)
    if isinstance(xc, str) and xc.upper() == "LDA":
        raise ValueError(
            f"`xc={xc!r}` is ambiguous: in PySCF that is exchange alone. For exchange and "
            "correlation pass `xc=scfjax.xc.lda`, which is PySCF's 'lda,pz'. For exchange alone "
            "set `mf.xc = 'lda'`."
        )
    if isinstance(xc, str):
        xc = _BY_NAME.get(xc.upper(), xc)
    xc = next((ours for theirs, ours in _TWINS.items() if xc is theirs), xc)
    if not callable(xc):
        raise TypeError(
            f"`xc` must be 'lda,pz', 'pbe' or a function of the density, its gradient and τ; "
            f"got {xc!r}. For a functional of libxc set `mf.xc`."
        )
    return as_functional(xc)
