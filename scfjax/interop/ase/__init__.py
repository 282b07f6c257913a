"""ASE calculators, and ASE's atoms as a `System`. This package speaks eV and Å."""

from typing import TYPE_CHECKING

from ...core.checks import needs_extra
from ...core.lazy import on_first_use

with needs_extra("ase"):
    import ase as _ase

from .orbital_free import OFDFT
from .structures import system

if TYPE_CHECKING:
    from .kohn_sham import KohnSham
else:
    __getattr__, __dir__ = on_first_use(__name__, {"kohn_sham": ["KohnSham"]})

__all__ = ["OFDFT", "KohnSham", "system"]
