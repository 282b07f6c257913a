"""ASE calculators, and ASE's atoms as a `System`. This package speaks eV and Å."""

from ...core.checks import needs_extra

with needs_extra("ase"):
    import ase as _ase

from .kohn_sham import KohnSham
from .orbital_free import OFDFT
from .structures import system

__all__ = ["OFDFT", "KohnSham", "system"]
