"""What a model of the response of F needs to know of a molecule."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from ...core.algebra import tree
from ...core.scalars import Real, as_leaf


class CoarseIntegrals(eqx.Module):
    """Integrals of a few functions P on each atom, and the places and sizes of the basis functions.

    They only steer `Auto`, and have no part in the energy.

    Attributes:
        moments: (P|ij), on the index pairs i ≥ j.
        coulomb: V⁻¹, with V = (P|Q).
        contact: V⁻¹ S V⁻¹, where S is the overlap of the P, each times its radius.
        centres: Of the basis functions.
        spreads: ⟨r²⟩ about those, of Löwdin's functions, as a mean over each shell.
        exchange: The share of exact exchange at short range.
        long_range: What is added to that at long range, as erf(ωr).
        omega: ω.
    """

    moments: Float[Array, "auxiliary pairs"]
    coulomb: Float[Array, "auxiliary auxiliary"]
    contact: Float[Array, "auxiliary auxiliary"]
    centres: Float[Array, "basis 3"]
    spreads: Float[Array, " basis"]
    exchange: Real = eqx.field(converter=as_leaf)
    long_range: Real = eqx.field(converter=as_leaf)
    omega: Real = eqx.field(converter=as_leaf)

    def for_functional(self, functional: Any) -> "CoarseIntegrals":
        """With the `exact_exchange` of a user's functional."""
        share = getattr(functional, "exact_exchange", None)
        exchange = as_leaf(0.0 if share is None else share)
        return tree.replace(self, exchange=exchange, long_range=as_leaf(0.0))
