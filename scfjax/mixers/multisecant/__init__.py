"""The Broyden-like and Eirola-Nevanlinna-like classes of Fang and Saad (2009).

Every method steps to x + β f - (ΔX + β ΔF) γ, and they differ only in γ.

| In the paper | Here |
| --- | --- |
| The step, restarts (section 4.3) and probes (section 3.4) | `mixer` |
| Anderson's family, Eqs. 29 and 30; Broyden's second method | `closed_forms` |
| The QR factors of ΔF that Anderson's method needs (section 4.2) | `cholesky_qr` |
| Any group size, Eqs. 31 and 32 | `groups` |
| Types I and II (Table I), hybrids (Eq. 40), column updating | `updates` |
"""

from .mixer import (
    AbstractMultisecant,
    Anderson,
    Broyden1,
    Broyden2,
    EirolaNevanlinna,
    Multisecant,
    PeriodicPulay,
)
