"""A start for GPAW from the solutions at past geometries. All ranks must make every call."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ...planewave.extrapolation import Path, is_near, volume
from .free_atoms import overlapping_atoms
from .orbitals import Orbitals, extrapolate_orbitals
from .ranks import Ranks, Split, Whole

_DENSITIES = 6
_SETS = 4  # of orbitals, which take far more memory
_MOST_STRAIN = 0.2


class _Geometry(NamedTuple):
    cell: Float[np.ndarray, "3 3"]
    positions: Float[np.ndarray, "atoms 3"]
    symbols: tuple[str, ...]
    shape: tuple[int, ...]
    rotations: set[bytes]  # of the symmetries that GPAW uses

    @classmethod
    def of(cls, dft: Any) -> "_Geometry":
        grid, symbols = dft.density.grid, tuple(setup.symbol for setup in dft.setups)
        rotations = {matrix.tobytes() for matrix in dft.ibzwfs.ibz.symmetries.rotation_scc}
        shape = dft.density.ncomponents, *grid.size_c
        return cls(grid.cell_cv.copy(), dft.relpos_ac @ grid.cell_cv, symbols, shape, rotations)


class _Point(NamedTuple):
    """One solution. Only the first rank has `fields`.

    Attributes:
        fields: "bonds", the density less the free atoms', times the cell's volume; and those of
            `_other_fields`.
        error: The last density error of its SCF cycle.
    """

    geometry: _Geometry
    fields: Whole
    moments: Float[np.ndarray, " atoms"]
    error: float


class Past(NamedTuple):
    """The solutions at the latest geometries, newest first.

    Attributes:
        orbitals: For each geometry, those of this rank's k-points and spins. LCAO needs none.
        first_error: The largest density error that a cycle began with.
    """

    points: tuple[_Point, ...] = ()
    orbitals: tuple[list[Orbitals], ...] = ()
    first_error: float = np.finfo(float).tiny

    def extended(self, dft: Any, errors: list[float]) -> "Past":
        """With the solution that `dft` holds, whose cycle had these density errors."""
        geometry, density = _Geometry.of(dft), dft.density
        moments = density.calculate_magnetic_moments()[1][:, 2]
        bonds = overlapping_atoms(dft, moments)
        bonds.data[:] = (density.nt_sR.data - bonds.data) * volume(geometry)
        fields = Ranks(dft.comm).gather(_other_fields(dft) | {"bonds": bonds})
        point = _Point(geometry, fields, moments, errors[-1] if errors else 0.0)
        dft.ibzwfs.make_sure_wfs_are_read_from_gpw_file()
        sets = [] if dft.ibzwfs.mode == "lcao" else [list(map(Orbitals.of, dft.ibzwfs))]
        return Past(
            (point, *self.points)[:_DENSITIES],
            (*sets, *self.orbitals)[:_SETS],
            max([self.first_error, *errors[:1]]),
        )

    def leads_to(self, dft: Any) -> bool:
        """Whether its geometry is near the latest, and has the same grid and symmetry."""
        old, new = self.points[0].geometry, _Geometry.of(dft)
        stretches = np.linalg.svd(np.linalg.solve(old.cell, new.cell), compute_uv=False)
        is_alike = old.rotations == new.rotations and abs(stretches - 1).max() < _MOST_STRAIN
        return bool(is_alike) and is_near(old, new)

    def extrapolate(self, dft: Any) -> None:
        """Overwrite the orbitals, the density and the potential that GPAW would start from."""
        geometries, _, _, errors = zip(*self.points, strict=True)
        path, new = Path(geometries, (), errors, self.first_error), _Geometry.of(dft)
        if self.orbitals:
            weights = path.weights(new, len(self.orbitals))
            for wfs, *past in zip(dft.ibzwfs, *self.orbitals, strict=True):
                extrapolate_orbitals(wfs, past, weights)
        self._extrapolate_density(dft, path.weights(new, _DENSITIES), volume(new))

    def _extrapolate_density(self, dft: Any, weights: np.ndarray, size: float) -> None:
        """The free atoms' density moves with them, and the bonds' is extrapolated (Alfè, 1999)."""
        terms = [(point.fields, point.moments) for point in self.points[: len(weights)]]
        fields, moments = jax.tree.map(lambda *past: sum(map(np.multiply, weights, past)), *terms)
        density = dft.density
        Ranks(dft.comm).scatter(fields, _other_fields(dft) | {"bonds": density.nt_sR})
        density.nt_sR.data[:] = density.nt_sR.data / size + overlapping_atoms(dft, moments).data
        density.symmetrize(dft.ibzwfs.ibz.symmetries)
        density.normalize(dft.pot_calc.charge)


def _other_fields(dft: Any) -> Split:
    """The atomic density matrices, and the kinetic energy density of a meta-GGA."""
    kinetic = {"kinetic": dft.density.taut_sR} if dft.pot_calc.xc.type == "MGGA" else {}
    return {"atoms": dft.density.D_asii} | kinetic
