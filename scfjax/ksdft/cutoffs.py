"""The orbitals' cutoff, where the user gives none."""

from collections.abc import Callable, Mapping

from ..core.scalars import Scalar
from ..planewave import AbstractPseudopotential, NormConserving, cutoffs
from .atom import needed_cutoff


def default_cutoff(
    potentials: Mapping[str, AbstractPseudopotential], xc: Callable[..., Scalar]
) -> float:
    """What the hardest potential needs. For a local one, that is a quarter of its grid's."""
    return max(
        needed_cutoff(potential, xc)
        if isinstance(potential, NormConserving)
        else cutoffs.default_cutoff({name: potential}) / 4
        for name, potential in potentials.items()
    )
