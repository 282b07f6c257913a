"""What systems must share to be stacked, and how each is padded to the largest."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Bool

from ...core.algebra import tree
from ...core.ensembles import Trait, pad
from ...core.scalars import as_leaf
from ..ions.pairs import PairPlan, common_plan
from ..pseudopotentials.provenance import functionals_of
from .species import Slots, Symbols

if TYPE_CHECKING:
    from ..system import System

S = TypeVar("S", bound="System")


class Envelope(NamedTuple):
    """What padded systems share. There are no `slots` if they all have the same atoms."""

    atoms: int
    slots: Slots | None
    pair_plan: PairPlan
    has_other_plans: bool
    has_charge: bool
    has_default_grid: bool


def traits(system: "System") -> dict[str, Trait]:
    made_for = " and ".join(sorted(functionals_of(system.pseudopotentials))) or "LDA"
    is_fixed, advice = system.magnetisation is not None, "Give each a `magnetisation`, such as 0."
    return {
        "grid": Trait(system.shape, "Pass them through `scfjax.planewave.common_grid`."),
        "dtype": Trait(system.dtype, "Give their cells and positions one type."),
        "magnetisation": Trait("a fixed one" if is_fixed else None, advice),
        "initial_moments": Trait(None if is_fixed else system.initial_moments, advice),
        "made_for": Trait(made_for, "It sets the default `xc`. Take potentials for one."),
        "particle_mesh": Trait(system.particle_mesh, "Build each with `particle_mesh=True`."),
        "devices": Trait(system.mesh, "Build each with the same `devices`."),
        "slots": Trait(
            None if system.slots is None else _atoms_layout(system), "Stack the unpadded systems."
        ),
    }


def _atoms_layout(system: "System") -> Any:
    labels = system.symbols, system.initial_moments, system.positions.shape
    return labels, tree.layout((system.pseudopotentials, system.slots))


def envelope(members: Sequence["System"]) -> Envelope:
    atoms, first = max(len(own.positions) for own in members), _atoms_layout(members[0])
    are_alike = all(_atoms_layout(own) == first for own in members)
    plan = common_plan([own.pair_plan for own in members], atoms)
    return Envelope(
        atoms,
        None if are_alike else Slots([(own.pseudopotentials, own.sites) for own in members]),
        plan,
        any(own.own_spans is not None or any(own.spans != plan.spans) for own in members),
        any(own.charge is not None for own in members),
        all(own.has_default_grid for own in members),
    )


def pad_system(given: S, envelope: Envelope) -> S:
    atoms, slots, plan, has_other_plans, has_charge, is_default = envelope
    charge = as_leaf(0.0) if has_charge and given.charge is None else given.charge
    system = tree.replace(given, charge=charge, pair_plan=plan, has_default_grid=is_default)
    system = tree.replace(system, own_spans=given.spans if has_other_plans else None)
    if slots is None:
        return system
    potentials, sites = slots.fill((given.pseudopotentials, given.sites))
    return tree.replace(
        system,
        positions=pad(given.positions, [atoms]),
        pseudopotentials=potentials,
        slots=sites,
        symbols=Symbols.PADDED,
        initial_moments=given.initial_moments if given.magnetisation is None else None,
    )


def masks(system: "System") -> dict[str, Bool[Array | np.ndarray, "..."]]:
    count = system.num_atoms + np.zeros(system.cell.shape[:-2], int)
    return {"atoms": np.arange(system.positions.shape[-2]) < count[..., None]}


def work(system: "System") -> float:
    """Of orbital-free DFT: some 300 FFTs, the structure factor, and Ewald's pairs."""
    atoms, points, plan = len(system.positions), math.prod(system.shape), system.pair_plan
    factor = 3000 * atoms if system.particle_mesh else 4 * atoms * points
    pairs = atoms * min(27 * plan.capacity, atoms) * math.prod(2 * n + 1 for n in plan.images)
    return 1500 * points * math.log2(points) + factor + 100 * pairs
