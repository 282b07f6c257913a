"""The k-mesh of a calculator, which by default follows from the structure."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, NoReturn

import numpy as np
from ase import Atoms
from jaxtyping import Float

from ...core.scalars import Scalar
from ...ksdft.basis.kpoints import KMesh, KPoints, as_mesh
from ...ksdft.guess.tunnelling import hopping_energies, points_needed
from ...planewave import BOHR, HARTREE, AbstractPseudopotential
from ...planewave.ions.geometry import plane_spacings
from ...planewave.pseudopotentials.elements import covalent_radius
from .boundaries import CLEARANCE

_DEFAULT = {"density": 5.0, "gamma": True}  # points per 1/Å; a shift would cost symmetry
_LEEWAY = 1.0  # Å by which a gap may change before the mesh follows
_WIDE = 10.0  # Å of gap, which no atom's density crosses
_MOST_POINTS_IF_ISOLATED = 2  # With more, the images change the state, and not just its energy.
_WIDENINGS = np.arange(0, _WIDE, 0.5)
Potentials = Mapping[str, AbstractPseudopotential]


class Sampling(NamedTuple):
    """A mesh, and the structure that it was chosen for."""

    mesh: KMesh
    atoms: Atoms

    @classmethod
    def of(
        cls, atoms: Atoms, kpts: KPoints | None, potentials: Potentials, xc: Callable[..., Scalar]
    ) -> "Sampling":
        """By default with fewer points across a vacuum, as far as the bands are flat there."""
        cell = atoms.cell.array / BOHR
        if kpts is not None:
            return cls(as_mesh(kpts, cell, atoms.pbc, "kpts"), atoms.copy())
        sizes = list(as_mesh(_DEFAULT, cell).sizes)
        widths, middles = widest_gaps(atoms)
        if (axes := np.flatnonzero((widths >= CLEARANCE) | ~atoms.pbc)).size:
            spacings = plane_spacings(atoms.cell.array)
            above = (middles - atoms.get_scaled_positions(wrap=False) * spacings) % spacings
            distances = np.stack([above, spacings - above], 1)[..., axes] / BOHR
            hopping = functools.partial(hopping_energies, potentials, xc, list(atoms.symbols))
            for i, (axis, energy) in enumerate(zip(axes.tolist(), hopping(distances), strict=True)):
                sizes[axis] = int(min(sizes[axis], points_needed(energy)))
                if not atoms.pbc[axis] and points_needed(energy) > _MOST_POINTS_IF_ISOLATED:
                    _refuse_hopping(axis, hopping(distances[..., [i]] + _WIDENINGS / (2 * BOHR)))
        return cls(as_mesh(sizes, cell), atoms.copy())

    def still_suits(self, atoms: Atoms) -> bool:
        """A new mesh would put a step into the energy, so one is kept through a relaxation."""
        old = self.atoms
        if not (np.array_equal(old.numbers, atoms.numbers) and np.array_equal(old.pbc, atoms.pbc)):
            return False
        strains = np.linalg.norm(atoms.cell.array - old.cell.array, axis=1) / old.cell.lengths()
        before, now = widest_gaps(old)[0], widest_gaps(atoms)[0]
        narrowed = (before >= CLEARANCE) & (now < before - _LEEWAY) & (now < _WIDE)
        opened = (before < CLEARANCE) & (now > CLEARANCE + _LEEWAY)
        return bool(np.all(strains < 0.1) and not np.any(narrowed | opened))


def _refuse_hopping(axis: int, energies: Float[np.ndarray, " widenings"]) -> NoReturn:
    enough = [points_needed(energy) <= _MOST_POINTS_IF_ISOLATED for energy in energies]
    raise ValueError(
        f"`pbc` is False along axis {axis}, but in plane waves the cell repeats, and electrons hop "
        f"to the images, for about {1e3 * energies[0] * HARTREE:.0f} meV an atom. Widen the vacuum "
        f"by {_WIDENINGS[np.argmax(enough)]:g} Å, or set `atoms.pbc = True` if they are meant to "
        "repeat."
    )


def widest_gaps(atoms: Atoms) -> tuple[Float[np.ndarray, " 3"], Float[np.ndarray, " 3"]]:
    """Along each axis, the thickest layer that no atom's covalent sphere reaches into.

    It returns the thickness and the height of the middle, in Å.
    """
    spacings = plane_spacings(atoms.cell.array)
    heights = atoms.get_scaled_positions(wrap=False) % 1 * spacings
    radii = BOHR * np.array([[covalent_radius(symbol)] for symbol in atoms.symbols])
    # Over three periods, so that every sphere that reaches into the middle one is counted.
    bottoms, tops = (
        np.concatenate([heights + side * radii + n * spacings for n in range(3)])
        for side in (-1, 1)
    )
    order = np.argsort(bottoms, axis=0)
    bottoms, tops = (np.take_along_axis(edges, order, 0) for edges in (bottoms, tops))
    gaps = bottoms[1:] - np.maximum.accumulate(tops, axis=0)[:-1]
    widest = len(atoms) - 1 + gaps[len(atoms) - 1 : 2 * len(atoms)].argmax(0), np.arange(3)
    return gaps[widest], bottoms[1:][widest] - gaps[widest] / 2
