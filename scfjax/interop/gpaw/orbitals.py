"""Orbitals at a new geometry, from those at past ones. Each rank works on its own part."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gpaw.new.pwfd.move_wfs import move_wave_functions
from jaxtyping import Bool, Float

_FILLED = 1e-3  # GPAW does not converge a band that holds less, so it is too rough to extrapolate.


class Orbitals(NamedTuple):
    """A copy of the bands of one k-point and spin, with the atoms' fractional positions."""

    waves: Any
    projections: Any
    positions: Float[np.ndarray, "atoms 3"]
    is_filled: Bool[np.ndarray, " bands"]

    @classmethod
    def of(cls, wfs: Any) -> "Orbitals":
        copies = wfs.psit_nX.copy(), wfs.P_ani.copy(), wfs.relpos_ac.copy()
        return cls(*copies, wfs.myocc_n > _FILLED)

    def transfer(self, wfs: Any) -> Any:
        """In the cell of `wfs`, with each atom's partial waves moved to where it is there."""
        basis = wfs.psit_nX.desc
        is_same_cell = np.array_equal(self.waves.desc.cell_cv, basis.cell_cv)
        waves = self.waves.copy() if is_same_cell else self.waves.morph(basis)
        move_wave_functions(self.positions, wfs.relpos_ac, self.projections, waves, wfs.setups)
        return waves


def extrapolate_orbitals(
    wfs: Any, past: Sequence[Orbitals], weights: Float[np.ndarray, " past"]
) -> None:
    """Overwrite the bands of `wfs`, which GPAW has just moved.

    Bands mix freely from one geometry to the next. So the latest ones are projected onto the span
    of each older set, as in Arias, Payne and Joannopoulos (1992).
    """
    latest, new = past[0].transfer(wfs), wfs.psit_nX
    new.data[:] = latest.data
    new.matrix.data[past[0].is_filled] *= weights[0]
    for weight, orbitals in zip(weights[1:], past[1:], strict=False):
        older = orbitals.transfer(wfs)
        mixture = _nearest_mixture(older, latest)
        mixture.data *= weight * past[0].is_filled[:, None]
        mixture.multiply(older, out=new, beta=1.0)
    wfs.pt_aiX.integrate(new, wfs.P_ani)
    wfs.orthonormalized = False
    wfs.orthonormalize()


def _nearest_mixture(bands: Any, target: Any) -> Any:
    """The matrix whose product with `bands` is nearest to `target`, split by rows as they are."""
    overlaps = bands.matrix_elements(bands, cc=True)
    overlaps.tril2full()
    mixture = target.matrix_elements(bands, cc=True)
    mixture.data[:] = np.linalg.solve(overlaps.gather(broadcast=True).data.T, mixture.data.T).T
    return mixture
