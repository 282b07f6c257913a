"""Species as data: each member fills the slots with its own, the most numerous first.

So the work grows with the species of one member, and not with those of the whole ensemble.
"""

import enum
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from ...core.ensembles import pad
from ..ions.sites import Sites
from ..pseudopotentials.local import AbstractPseudopotential
from ..pseudopotentials.norm_conserving import NormConserving
from ..pseudopotentials.provenance import functionals_of
from .potentials import CommonForm

Potentials = Mapping[str, AbstractPseudopotential]
Species = tuple[Potentials, Mapping[str, Sites]]


class Symbols(enum.Enum):
    """Stands in for a padded system's, so that no member is taken for another."""

    PADDED = "padded"

    def __getitem__(self, *_: Any) -> NoReturn:
        raise TypeError(
            "The members of this ensemble have different atoms, so it has no `symbols`. Use its "
            "`num_atoms`, its `masks()`, or the `sites` of its `pseudopotentials`."
        )

    __len__ = __iter__ = count = __getitem__


class Slots:
    """For each slot, the most atoms that a member puts there, and the form of its potentials."""

    def __init__(self, members: Sequence[Species]) -> None:
        ranked = list(map(_species_by_slot, members))
        self.sizes, self.forms = {}, {}
        for slot in sorted(set().union(*ranked)):
            potentials, sites = zip(*(own[slot] for own in ranked if slot in own), strict=True)
            self.sizes[slot] = max(own.atoms.size for own in sites)
            self.forms[slot] = CommonForm(potentials)
        told = set().union(*(functionals_of(potentials) for potentials, _ in members))
        self.made_for = " and ".join(sorted(told)) or None

    def fill(self, member: Species) -> Species:
        """A slot that the member leaves empty has another's potential, on no atom."""
        ranked, potentials, sites = _species_by_slot(member), {}, {}
        nowhere = Sites(np.zeros(0, int), np.zeros(0, bool), 1.0)  # pyright: ignore[reportArgumentType]
        for slot, form in self.forms.items():
            potential, own = ranked.get(slot, (form.example, nowhere))
            potentials[slot], size = form.of(potential, self.made_for), [self.sizes[slot]]
            sites[slot] = Sites(pad(own.atoms, size), pad(own.present, size), own.radius)
        return potentials, sites


def _species_by_slot(member: Species) -> dict[str, tuple[AbstractPseudopotential, Sites]]:
    """Local potentials have slots of their own, which need no projectors and no free atom."""
    (potentials, sites), slots = member, {}
    for name in sorted(sites, key=lambda name: -sites[name].atoms.size):
        kind = "norm-conserving" if isinstance(potentials[name], NormConserving) else "local"
        rank = 1 + sum(slot.startswith(kind) for slot in slots)
        slots[f"{kind} species {rank}"] = potentials[name], sites[name]
    return slots
