"""The host's side of an ensemble: each call goes to the molecule of the member that makes it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ....core.derivatives import Direction
from ....core.ensembles import pad
from ....core.scalars import is_traced
from .partials import Partials


def numbered(positions: Any, member: int) -> Float[Array, "rows 3"]:
    """With a first row that tells the host whose they are."""
    xp: Any = jnp if is_traced(positions) else np
    return xp.concatenate([np.full((1, 3), member, positions.dtype), positions])


@dataclasses.dataclass(frozen=True)
class OneOf(Partials):
    """Φ(D, x) of one of `members`, for a padded D and `numbered` positions."""

    members: tuple[Partials, ...]
    sizes: tuple[tuple[int, int], ...]  # the numbers of basis functions and of atoms

    @property
    def label(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return " ".join(member.label for member in self.members)

    @property
    def degree(self) -> int | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.members[0].degree

    def vanishes(self, arguments: tuple[int, ...]) -> bool:
        return self.members[0].vanishes(arguments)

    def value_and_slope(self, density: np.ndarray, x: np.ndarray) -> tuple[Any, np.ndarray]:
        member, real = self._choose(x)
        value, slope = member.value_and_slope(density[real[0]], x[real[1]])
        return value, pad(slope, density.shape)

    def derivative(self, point: list[np.ndarray], by: int, along: list[Direction]) -> np.ndarray:
        (member, real), result = self._choose(point[1]), np.zeros_like(point[by])
        along = [Direction(i, change[real[i]]) for i, change in along]
        if all(direction.change.any() for direction in along):
            result[real[by]] = member.derivative([point[i][real[i]] for i in (0, 1)], by, along)
        return result

    def _choose(self, x: np.ndarray) -> tuple[Partials, tuple[Any, Any]]:
        """The member, and the real parts of D and of x."""
        functions, atoms = self.sizes[int(x[0, 0])]
        return self.members[int(x[0, 0])], (np.s_[:, :functions, :functions], np.s_[1 : atoms + 1])
