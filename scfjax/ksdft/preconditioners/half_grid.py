"""The long waves of a density, on a grid with half the points along each axis."""

import jax.numpy as jnp

from ...planewave import Grid
from ...planewave.grid import AXES, Field, Kernel, Spectrum, fast_size, scale
from ...planewave.grid.resampling import TwoGrids
from ..basis.symmetry import NO_STAR, Stars

_THIN = 0.01  # electrons/bohr³


class HalfGrid(TwoGrids):
    """A density has twice the orbitals' wavevectors, so this grid still holds every orbital.

    Their products alias on it, which a preconditioner can bear. Of a field it keeps a sphere of
    waves, since only whole `stars` can be made symmetric.
    """

    stars: Stars | None

    def __init__(self, fine: Grid, stars: Stars | None) -> None:
        x, y, z = (fast_size(n // 2 + 1) for n in fine.shape)
        self.fine, self.coarse, self.stars = fine, Grid(fine.cell, (x, y, z)), stars

    @property
    def inside(self) -> Kernel:
        """1 within the sphere, and 0 elsewhere. Its edge keeps rounding from splitting a star."""
        return (self.coarse.q_squared < 0.999 * self.radius**2).astype(self.coarse.dtype)

    def symmetrise(self, waves: Spectrum) -> Spectrum:
        """The symmetric part within the sphere. The first axis is the spin's."""
        if self.stars is not None:
            labels = self.resample(self.stars.labels, self.coarse, fill=NO_STAR)
            stars = Stars(labels, self.resample(self.stars.patterns, self.coarse))
            waves = stars.average_spectra(self.coarse, waves, self.fine.size)
        return scale(self.inside, waves)

    def without_ringing(self, waves: Spectrum, density: Field) -> Field:
        """`on_fine_grid`, but with the shortest waves only where the coarse `density` is high.

        The sphere's edge makes ripples everywhere, and a thin density's potential magnifies them.
        """
        x2 = self.coarse.q_squared / self.radius**2
        blurred = scale(jnp.exp(-4 * x2), self.symmetrise(self.coarse.fft(density))).sum(0)
        rho = abs(self.on_fine_grid(blurred)) * (self.fine.size / self.coarse.size)
        ripples = _THIN / (rho + _THIN) * self.on_fine_grid(scale(x2**3 / (x2**3 + 0.2), waves))
        charges = jnp.sum(ripples, AXES, keepdims=True)
        return self.on_fine_grid(waves) - ripples + charges * rho / rho.sum()
