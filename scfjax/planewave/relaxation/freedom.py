"""What a relaxation may change, and the forces on that."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ...core.algebra import divide, matmul
from ...core.checks import require_range
from ...core.scalars import Real, Scalar, as_leaf, is_traced
from ..extrapolation import moves_and_strain
from ..system import System
from ..units import BOHR
from .geometry import Change, Geometry, Point


class Freedom(eqx.Module):
    """The changes that are allowed, and the pressure that does work on them.

    They are all measured from the `origin`, since a product of symmetric strains turns the cell.

    Attributes:
        origin: The given geometry.
        free: For each entry of a `Change`.
        num_atoms: Without the padding.
        holds_centre: Whether the atoms' mean position stays, along each axis where none is fixed.
        symmetrise: Gives the part of a change that keeps the symmetry, from the cell and that.
    """

    origin: Geometry
    free: Bool[Array, "atoms+3 3"]
    num_atoms: Real
    pressure: Real | None
    symmetrise: Callable[[Float[Array, "3 3"], Change], Change] | None
    holds_centre: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, system: System, fixed: Any, cell: Any, pressure: Real | None, *, holds_centre: bool
    ) -> "Freedom":
        """From the arguments of `relax`."""
        require_range("pressure", pressure, -np.inf)
        if jnp.shape(as_leaf(0 if pressure is None else pressure)):
            raise ValueError("`pressure` must be one number. For several, use `vmap`.")
        strains = _free_strains(cell)
        if pressure is not None and not is_traced(strains) and not strains.any():
            raise ValueError("A `pressure` acts on the cell, so it needs `cell=True`.")
        moves = system.masks()["atoms"][:, None] & ~_fixed_coordinates(fixed, len(system.positions))
        free: Any = (jnp if is_traced((moves, strains)) else np).concatenate([moves, strains])
        count = as_leaf(1.0 * system.num_atoms)
        return cls(Geometry.of(system), free, count, as_leaf(pressure), None, holds_centre)

    def project(self, change: Change) -> Change:
        """The part of a change, or of a gradient, that is allowed."""
        if self.symmetrise is not None:
            change = self.symmetrise(self.origin.cell, change)
        moves, strain = self.free[:-3] * change[:-3], change[-3:]
        if self.holds_centre:
            count = self.free[:-3].sum(0, dtype=moves.dtype)
            moves -= (count == self.num_atoms) * divide(moves.sum(0), count)
        return self.free * jnp.concatenate([moves, (strain + strain.T) / 2])

    def geometry(self, change: Change) -> Geometry:
        return self.origin.changed(self.project(change))

    def change_to(self, geometry: Geometry) -> Change:
        return self.origin.change_to(geometry)

    def nearest(self, other: Geometry) -> Geometry:
        """As near to `other` as is allowed. An atom that was wrapped has not moved."""
        moves, strain = moves_and_strain(self.origin, other)
        return self.geometry(jnp.concatenate([matmul(moves, self.origin.cell), strain]))

    def work(self, geometry: Geometry) -> Scalar:
        """PV, which the enthalpy adds to the energy."""
        return (0.0 if self.pressure is None else self.pressure) * geometry.volume

    def enthalpy(self, point: Point) -> Scalar:
        return point.energy + self.work(point.geometry)

    def gradient(self, point: Point) -> Change:
        """The enthalpy's, by the change from the origin."""
        slope, one = point.slope, jnp.eye(3, dtype=point.slope.dtype)
        deformation = one + self.change_to(point.geometry)[-3:]
        virial = jnp.linalg.solve(deformation.T, slope[-3:] + self.work(point.geometry) * one)
        return self.project(jnp.concatenate([matmul(slope[:-3], deformation.T), virial]))

    def largest_force(self, point: Point) -> Scalar:
        """On an atom, or on the cell: that is a row of the virial per atom, over 1 Å, as in ASE."""
        gradient = self.gradient(point)
        return jnp.linalg.norm(gradient.at[-3:].multiply(BOHR / self.num_atoms), axis=1).max()


def _as_array(given: Any) -> Any:
    return jnp.asarray(given) if is_traced(given) else np.asarray(given)


def _free_strains(cell: bool | ArrayLike) -> Bool[Array, "3 3"]:
    mask = _as_array(cell)
    if mask.dtype != bool or mask.shape not in ((), (3,), (3, 3)):
        raise ValueError(
            "`cell` must be True, False, three booleans for the axes x, y and z, or 3×3 for the "
            f"entries of the strain; got {cell!r}."
        )
    if mask.shape != (3, 3):
        axes = mask & np.ones(3, bool)
        return axes[:, None] & axes
    if not is_traced(mask) and (mask != mask.T).any():
        raise ValueError("A strain is symmetric, so the booleans of `cell` must be too.")
    return mask


def _fixed_coordinates(fixed: Any, count: int) -> Bool[Array, "atoms 3"]:
    given, everywhere = _as_array(() if fixed is None else fixed), np.ones((count, 3), bool)
    if given.dtype == bool and given.shape in ((count,), (count, 3)):
        return given.reshape(count, -1) & everywhere
    if given.ndim != 1 or (given.size > 0 and given.dtype.kind not in "iu"):
        raise ValueError(
            f"`fixed` must be a list of atoms' indices, or booleans of shape ({count},) or "
            f"({count}, 3); got {given.dtype} of shape {given.shape}."
        )
    if not is_traced(given) and np.any((given < 0) | (given >= count)):
        raise ValueError(f"The indices in `fixed` must lie from 0 to {count - 1}; got {given}.")
    return (given == np.arange(count)[:, None]).any(1, keepdims=True) & everywhere
