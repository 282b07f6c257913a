"""A model of the Hessian of the atoms' energy: springs along the bonds, and on their angles.

As in Lindh, Bernhardsson, Karlström and Malmqvist (1995), every pair of neighbours is a bond, whose
stiffness falls with its length. A strain stretches the bonds too, so one model serves the cell.
docs/methods/relaxation.md has the equations.
"""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...core.algebra import matmul, tree
from ...core.krylov import conjugate_gradient
from ...core.scalars import Scalar
from ..extrapolation import BOND
from ..system import System
from .freedom import Freedom
from .geometry import Change

_NEIGHBOURS = 16
_BADGER = 3.0  # Hartree bohr: a bond's stiffness times its length cubed
_BREAKS = 1.35  # the length at which half of that is left, over the sum of the covalent radii
_BEND = 0.09  # an angle's stiffness over its bonds', at an atom with few of them
_CROWDED = 5.0  # bonds, at which half of that is left
_TURN = 0.04  # the same for a bond that turns alone, which stands for the torsions
_LOOSE = 5e-4  # Hartree/bohr², for an atom with no neighbours
_WITH_IMAGES = 256  # atoms; in a larger cell only the nearest image is a neighbour
_PAIRS_AT_ONCE = 2**19
_FAR = 1e3  # bohr


class ForceField(eqx.Module):
    """Each atom's nearest neighbours, the bonds that lead to them, and their stiffness.

    Attributes:
        order: Of a bond: near 1 up to its usual length, and near 0 well beyond it.
    """

    neighbours: Int[Array, "atoms neighbours"]
    bonds: Float[Array, "atoms neighbours 3"]
    order: Float[Array, "atoms neighbours"]

    @classmethod
    def of(cls, system: System) -> "ForceField":
        system, dtype = tree.stop_gradient(system), system.dtype
        count, cell = len(system.positions), jnp.asarray(system.cell, dtype)
        fractional = matmul(system.positions, jnp.linalg.inv(cell))
        radii = jnp.zeros(count, dtype)  # which the padding keeps
        for sites in system.sites.values():
            radii = radii.at[sites.atoms].add(jnp.asarray(sites.radius * sites.present, dtype))
        images = (-1, 0, 1) if count <= _WITH_IMAGES else (0,)
        shifts = np.array(list(itertools.product(images, repeat=3)), dtype)

        def around(atom: tuple[Array, Scalar]) -> "ForceField":
            offsets = fractional - atom[0]
            bonds = matmul(offsets - jnp.round(offsets) + shifts[:, None], cell)
            is_pair = (atom[1] * radii > 0) & (jnp.sum(bonds**2, -1) > 1e-6)
            bonds = jnp.where(is_pair[..., None], bonds, _FAR)
            stretch = jnp.linalg.norm(bonds, axis=-1) / (_BREAKS * (atom[1] + radii) + ~is_pair)
            order, places = jax.lax.top_k(1 / (1 + stretch.ravel() ** 8), _NEIGHBOURS + 1)
            # Less the first that is left out, or a shell that is cut would break the symmetry.
            return cls(
                places[:-1] % count, bonds.reshape(-1, 3)[places[:-1]], order[:-1] - order[-1]
            )

        batch = max(_PAIRS_AT_ONCE // (len(shifts) * count), 1)
        return jax.lax.map(around, (fractional, radii), batch_size=batch)

    def energy(self, change: Change) -> Scalar:
        """To second order, as if the atoms were at rest where they are."""
        moves, strain = change[:-3], change[-3:]
        lengths = jnp.linalg.norm(self.bonds, axis=-1, keepdims=True)
        units, stiffness = self.bonds / lengths, _BADGER * self.order / lengths[..., 0] ** 3
        shifts = moves[self.neighbours] - moves[:, None] + matmul(self.bonds, strain)
        stretches = jnp.sum(units * shifts, -1)
        turns = (shifts - stretches[..., None] * units) / lengths
        half = matmul(turns, units.mT)
        cosines = half + half.mT  # the change of each angle's
        arms = jnp.sqrt(stiffness * self.order) * lengths[..., 0]
        bend = _BEND / (1 + (self.order.sum(1) / _CROWDED) ** 3)
        bending = jnp.sum(bend[:, None, None] * arms[:, None] * arms[..., None] * cosines**2)
        stretching = jnp.sum(stiffness * (stretches**2 + _TURN * jnp.sum(shifts**2, -1)))
        loose = jnp.sum(moves**2) + BOND**2 * jnp.sum(strain**2)
        return (stretching + bending) / 4 + _LOOSE * loose / 2  # Each is met twice.

    def __call__(self, change: Change) -> Change:
        """The Hessian times `change`."""
        return jax.grad(self.energy)(change)

    def solve(self, freedom: Freedom, force: Change) -> Change:
        """The allowed change at which the springs balance this force."""
        # A strain is stiffer than a move by about the number of atoms, times a bond's square.
        scales = jnp.ones_like(force).at[-3:].divide(freedom.num_atoms * BOND**2)
        return conjugate_gradient(
            lambda change: freedom.project(self(change)),
            freedom.project(force),
            lambda residual: (scales * residual, 0.0),
            rtol=1e-4,
            max_steps=500,
        ).value
