"""The atoms of one species."""

import equinox as eqx
from jaxtyping import Array, Bool, Int

from ...core.scalars import Real, as_leaf


class Sites(eqx.Module):
    """Where a species sits among a system's atoms.

    Attributes:
        atoms: Their indices.
        present: False for the padding.
        radius: The element's covalent radius, in bohr.
    """

    atoms: Int[Array, " sites"]
    present: Bool[Array, " sites"]
    radius: Real = eqx.field(converter=as_leaf)
