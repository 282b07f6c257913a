"""The long waves of a density, on a grid with half the points along each axis."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...planewave import Grid
from ...planewave.grid import Field, Kernel, Spectrum, fast_size, scale
from ..basis.symmetry import Stars


class HalfGrid(eqx.Module):
    """A density has twice the orbitals' wavevectors, so this grid still holds every orbital.

    Their products alias on it, which a preconditioner can bear. Of a field it keeps a sphere of
    waves, since only whole `stars` can be made symmetric.
    """

    fine: Grid
    coarse: Grid
    stars: Stars | None

    def __init__(self, fine: Grid, stars: Stars | None) -> None:
        x, y, z = (fast_size(n // 2 + 1) for n in fine.shape)
        self.fine, self.coarse, self.stars = fine, Grid(fine.cell, (x, y, z)), stars

    @property
    def inside(self) -> Kernel:
        """1 within the sphere, and 0 elsewhere."""
        grid = self.coarse
        first_left_out = (np.array(grid.shape, grid.dtype) + 1) // 2
        edge = jnp.min(2 * jnp.pi * first_left_out / jnp.linalg.norm(grid.cell, axis=1))
        return (grid.q_squared < 0.999 * edge**2).astype(grid.dtype)  # Rounding splits no star.

    def long_waves(self, fields: Field) -> Spectrum:
        return self.symmetric(self.fine.fft(fields)[self._places]) * self._fraction

    def on_fine_grid(self, waves: Spectrum) -> Field:
        x, y, z = self.fine.shape
        blank = jnp.zeros((len(waves), x, y, z // 2 + 1), waves.dtype)
        # A GPU would set entries of 128 bits one after another, but it adds them all at once.
        return self.fine.ifft(
            blank.at[self._places].add(waves, unique_indices=True) / self._fraction
        )

    def symmetric(self, waves: Spectrum) -> Spectrum:
        """The symmetric part within the sphere. The first axis is the spin's."""
        if self.stars is not None:
            waves = self.stars.among(self._places).of_spectra(self.coarse, waves, self.fine.size)
        return scale(self.inside, waves)

    @property
    def _places(self) -> Any:
        """Of the coarse grid's waves in a fine spectrum."""
        axes = (self.coarse.frequencies(i)[0] % n for i, n in enumerate(self.fine.shape))
        return ..., *np.ix_(*axes)

    @property
    def _fraction(self) -> float:
        """The FFTs are not normalised, so a spectrum scales with its grid's size."""
        return self.coarse.size / self.fine.size
