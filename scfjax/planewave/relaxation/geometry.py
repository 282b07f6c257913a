"""A cell with its atoms, a change of them, and what the electrons tell at one."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.algebra import matmul, tree
from ...core.scalars import Scalar
from ..extrapolation import BOND
from ..grid import Field
from ..system import System

Change = Float[Array, "atoms+3 3"]
"""Each atom's move within the cell, and in the last three rows the cell's strain."""


class Geometry(eqx.Module):
    cell: Float[Array, "3 3"]
    positions: Float[Array, "atoms 3"]

    @classmethod
    def of(cls, system: System) -> "Geometry":
        return cls(*(jnp.asarray(x, system.dtype) for x in (system.cell, system.positions)))

    def on(self, system: System) -> System:
        return tree.replace(system, cell=self.cell, positions=self.positions)

    def changed(self, change: Change) -> "Geometry":
        """The atoms move, and then all is strained."""
        moved = self.cell, self.positions + change[:-3]
        return Geometry(*(rows + matmul(rows, change[-3:]) for rows in moved))

    def change_to(self, other: "Geometry") -> Change:
        strain = jnp.linalg.solve(self.cell, other.cell - self.cell)
        unstrained = jnp.linalg.solve(
            (jnp.eye(3, dtype=strain.dtype) + strain).T, other.positions.T
        )
        return jnp.concatenate([unstrained.T - self.positions, strain])

    @property
    def no_change(self) -> Change:
        return jnp.zeros((len(self.positions) + 3, 3), self.cell.dtype)

    @property
    def volume(self) -> Scalar:
        a, b, c = self.cell
        return abs(tree.dot(a, jnp.cross(b, c)))


def length(change: Change) -> Scalar:
    """The longest move of an atom, or that of its neighbours under the strain."""
    moves = jnp.linalg.norm(change[:-3], axis=1)
    return jnp.maximum(moves.max(), BOND * abs(change[-3:]).max())


class Point(eqx.Module):
    """A geometry, and what the electrons give there.

    Attributes:
        slope: Of the energy, by a `Change`.
        error: An estimate of the energy's, for want of self-consistency.
        force_error: Likewise, of the norm of all forces.
    """

    geometry: Geometry
    energy: Scalar
    slope: Change
    density: Field
    error: Scalar
    force_error: Scalar
