"""The distinct minima that a search has met."""

import equinox as eqx
import jax
import jax.numpy as jnp

from ...core.algebra import epsilon, tree
from ...core.scalars import Flag, Scalar
from ..energies import Matrices
from ..orbitals import Frame, Point

_KEPT = 16
_SAME_ENERGY, _SAME_SPIN = 2e-6, 0.01


class Minimum(eqx.Module):
    """A local minimum. Those that share an energy and ⟨S²⟩, as by symmetry, count as one.

    Attributes:
        energy: Its energy.
        spin_square: ⟨S²⟩ of its determinant.
        value: Its density matrix, which can serve as `y0`.
    """

    energy: Scalar
    spin_square: Scalar
    value: Matrices


def spin_square(frame: Frame, density: Matrices) -> Scalar:
    spin = abs(frame.excess) / 2
    return spin * (spin + 1) + frame.broken_pairs(density)


class Minima(eqx.Module):
    """The lowest few, ascending. A free place has an infinite energy."""

    stacked: Minimum

    @classmethod
    def none(cls, like: Point) -> "Minima":
        zeros = jnp.zeros(_KEPT, like.energy.dtype)
        densities = jnp.zeros((_KEPT, *like.density.shape), zeros.dtype)
        return cls(Minimum(zeros + jnp.inf, zeros, densities))

    def holds(self, frame: Frame, point: Point) -> Flag:
        near = _SAME_ENERGY + 10 * epsilon(point.energy) * jnp.abs(point.energy)
        same_energy = jnp.abs(self.stacked.energy - point.energy) < near
        spin = spin_square(frame, point.density)
        return jnp.any(same_energy & (jnp.abs(self.stacked.spin_square - spin) < _SAME_SPIN))

    def insert(self, frame: Frame, point: Point) -> "Minima":
        new = Minimum(point.energy, spin_square(frame, point.density), point.density)
        every = jax.tree.map(lambda old, one: jnp.concatenate([old, one[None]]), self.stacked, new)
        order = jnp.argsort(every.energy)[:_KEPT]
        return Minima(jax.tree.map(lambda x: x[order], every))

    def as_list(self, frame: Frame) -> list[Minimum]:
        """In the problem's basis."""
        values = frame.ao_density(self.stacked.value)
        shown = tree.replace(self.stacked, value=values[:, 0] if values.shape[1] == 1 else values)
        return [jax.tree.map(lambda x, i=i: x[i], shown) for i in range(_KEPT)]
