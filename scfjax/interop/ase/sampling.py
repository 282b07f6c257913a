"""The k-mesh of a calculator, which by default follows from the structure."""

from typing import NamedTuple

import numpy as np
from ase import Atoms
from jaxtyping import Float

from ...ksdft.kpoints import KMesh, KPoints, as_mesh
from ...planewave import BOHR
from ...planewave.elements import covalent_radius
from ...planewave.geometry import plane_spacings
from .boundaries import CLEARANCE

_DEFAULT = {"density": 5.0, "gamma": True}  # points per 1/Å; a shift would cost symmetry
_LEEWAY = 1.0  # Å by which a gap may pass the clearance before the mesh follows


class Sampling(NamedTuple):
    """A mesh, and the structure that it was chosen for."""

    mesh: KMesh
    atoms: Atoms

    @classmethod
    def of(cls, atoms: Atoms, kpts: KPoints | None) -> "Sampling":
        """By default with one point across a vacuum, where the bands are flat."""
        periodic = atoms.pbc
        if kpts is None:
            kpts, periodic = _DEFAULT, periodic & (widest_gaps(atoms) < CLEARANCE)
        return cls(as_mesh(kpts, atoms.cell.array / BOHR, periodic, "kpts"), atoms.copy())

    def serves(self, atoms: Atoms) -> bool:
        """A new mesh would put a step into the energy, so one is kept through a relaxation."""
        old = self.atoms
        if not (np.array_equal(old.numbers, atoms.numbers) and np.array_equal(old.pbc, atoms.pbc)):
            return False
        strains = np.linalg.norm(atoms.cell.array - old.cell.array, axis=1) / old.cell.lengths()
        before, now = widest_gaps(old) - CLEARANCE, widest_gaps(atoms) - CLEARANCE
        crossed = ((before < 0) != (now < 0)) & (abs(now) > _LEEWAY)
        return bool(np.all(strains < 0.1) and not crossed.any())


def widest_gaps(atoms: Atoms) -> Float[np.ndarray, " 3"]:
    """Along each axis, the thickest layer in Å that no atom's covalent sphere reaches into."""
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
    return gaps[len(atoms) - 1 : 2 * len(atoms)].max(0)
