"""When a solve may end before the residual's norm has reached its tolerance."""

import equinox as eqx

from ...core.outcome import RESULTS, first_result
from ...core.scalars import Count, Flag, Real, Scalar
from ...planewave import Grid
from ...planewave.grid import Field
from ..bands.band_count import needs_more_bands
from ..bands.output import Bands
from ..preconditioners.defaults import SPIN_WEIGHT

_SETTLED = 4  # evaluations, after which occupied spare bands are no passing matter


def energy_error(grid: Grid, residual: Field) -> Scalar:
    """An estimate of the free energy's error, in Hartree: the Hartree energy of F(ρ) - ρ.

    It is that of Quantum ESPRESSO, where a magnetisation counts as a charge wave of length 1 bohr.
    """
    if residual.ndim == 3:
        return grid.quadratic_form({(0, 0): grid.coulomb}, residual)
    up, down = residual
    return energy_error(grid, up + down) + SPIN_WEIGHT / 2 * grid.inner(up - down, up - down)


class Stopping(eqx.Module):
    """Ends at a small `energy_error`, or for want of bands if the caller `may_add_bands`."""

    grid: Grid
    energy_tol: Real | None
    may_add_bands: Flag

    def __call__(self, residual: Field, bands: Bands, count: Count) -> RESULTS:
        is_short = self.may_add_bands & (count >= _SETTLED) & needs_more_bands(bands)
        cases = [(is_short, RESULTS.too_few_bands)]
        if self.energy_tol is not None:
            cases.append((energy_error(self.grid, residual) <= self.energy_tol, RESULTS.converged))
        return first_result(*cases)
