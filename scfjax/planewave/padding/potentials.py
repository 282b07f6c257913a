"""Pseudopotentials of any kinds in one form, in which the kind is data.

The form holds one potential of each kind, and flags that choose among them. None is resampled, so
each keeps its values and its derivatives.
"""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.algebra import tree
from ...core.ensembles import pad
from ...core.scalars import Count, Flag, Real
from ..pseudopotentials.local import AbstractPseudopotential, Tabulated
from ..pseudopotentials.norm_conserving import AbstractChannel, NormConserving, channels_of

T = TypeVar("T")


class PaddedTable(Tabulated):
    """Its own entries end with the `last`."""

    last: Count = eqx.field(kw_only=True)

    @property
    def q_max(self) -> Real:
        return self.spacing * self.last


class ChosenPotential(AbstractPseudopotential):
    """The one among some local potentials that is `chosen`."""

    options: tuple[AbstractPseudopotential, ...]
    chosen: tuple[Flag, ...]
    made_for: str | None = eqx.field(static=True)

    @property
    def valence(self) -> Real:  # pyright: ignore[reportIncompatibleVariableOverride]
        return sum(c * own.valence for c, own in zip(self.chosen, self.options, strict=True))

    def short_range(self, q: Array) -> Array:
        return jnp.select(self.chosen, [own.short_range(q) for own in self.options])

    def __call__(self, q: Array) -> Array:
        return jnp.select(self.chosen, [own(q) for own in self.options])

    def core_charge(self, q: Array) -> Array | None:
        cores = [own.core_charge(q) for own in self.options]
        if all(core is None for core in cores):
            return None
        return jnp.select(self.chosen, [0.0 if core is None else core for core in cores])


class ChosenChannel(AbstractChannel):
    """The one among some channels that is `chosen`, if any, with idle projectors after its own."""

    options: tuple[AbstractChannel, ...]
    chosen: tuple[Flag, ...]

    @property
    def angular_momentum(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.options[0].angular_momentum

    @property
    def strengths(self) -> Float[Array, "n n"]:  # pyright: ignore[reportIncompatibleVariableOverride]
        padded = (pad(own.strengths, [self._size] * 2) for own in self.options)
        return tree.total([c * own for c, own in zip(self.chosen, padded, strict=True)])

    def form_factors(self, q_squared: Array) -> Array:
        padded = [pad(own.form_factors(q_squared), [self._size]) for own in self.options]
        return jnp.select(self.chosen, padded)

    @property
    def _size(self) -> int:
        return max(len(own.strengths) for own in self.options)


class CommonForm:
    """The least that holds each of these potentials, of which all or none are `NormConserving`."""

    def __init__(self, potentials: Sequence[AbstractPseudopotential]) -> None:
        self.example, parts = potentials[0], list(map(_local_part, potentials))
        self.entries = max((p.values.size for p in parts if type(p) is Tabulated), default=0)
        self.locals = _one_of_each_kind(map(self._without_labels, parts))
        channels = list(map(_channels_by_place, potentials))
        self.channels = {
            place: _one_of_each_kind(own[place] for own in channels if place in own)
            for place in sorted(set().union(*channels))
        }

    def of(self, potential: AbstractPseudopotential, made_for: str | None) -> Any:
        own = self._without_labels(_local_part(potential))
        local = ChosenPotential(*_choose(own, self.locals), made_for)  # pyright: ignore[reportCallIssue]
        if not isinstance(potential, NormConserving):
            return local
        own = _channels_by_place(potential)
        choices = (_choose(own.get(place), kinds) for place, kinds in self.channels.items())
        channels = tuple(ChosenChannel(*choice) for choice in choices)  # pyright: ignore[reportCallIssue]
        return NormConserving(local, channels, None, "a member's potential", made_for)  # pyright: ignore[reportArgumentType]

    def _without_labels(self, local: AbstractPseudopotential) -> AbstractPseudopotential:
        """Tables of all lengths and sources are then of one kind."""
        if type(local) is not Tabulated:
            return local
        values, core = (
            x if x is None else pad(x, [self.entries], "edge") for x in (local.values, local.core)
        )
        last: Any = np.array(local.values.size - 1)
        return PaddedTable(local.valence, local.spacing, values, core=core, last=last)  # pyright: ignore[reportArgumentType]


def _local_part(potential: AbstractPseudopotential) -> AbstractPseudopotential:
    return potential.local if type(potential) is NormConserving else potential


def _channels_by_place(potential: AbstractPseudopotential) -> dict[tuple[int, int], Any]:
    """By the angular momentum, and the number of earlier channels that have the same."""
    channels = channels_of(potential)
    degrees = [channel.angular_momentum for channel in channels]
    return {(degrees[i], degrees[:i].count(degrees[i])): own for i, own in enumerate(channels)}


def _one_of_each_kind(parts: Iterable[T]) -> list[T]:
    kinds: list[T] = []
    for part in parts:
        if tree.layout(part) not in map(tree.layout, kinds):
            kinds.append(part)
    return kinds


def _choose(own: T | None, kinds: list[T]) -> tuple[tuple[T, ...], tuple[Any, ...]]:
    """The kinds with `own` in the place of its like, and a flag for each."""
    flags = [np.array(tree.layout(kind) == tree.layout(own)) for kind in kinds]
    options: Any = (own if flag else kind for flag, kind in zip(flags, kinds, strict=True))
    return tuple(options), tuple(flags)
