"""The long waves of a field, moved between a grid and a coarser one of the same cell."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...core.devices import on_every
from ...core.scalars import Scalar
from .grid import Field, Grid, Shape, Spectrum


class AbstractTwoGrids(eqx.Module):
    """`band` is the highest frequency along each axis that passes between the two."""

    fine: eqx.AbstractVar[Grid]
    coarse: eqx.AbstractVar[Grid]
    band: eqx.AbstractVar[list[int]]

    @property
    def radius(self) -> Scalar:
        """Of the sphere of wavevectors within the band."""
        first_left_out = jnp.array(self.band, self.fine.dtype) + 1
        return jnp.min(2 * jnp.pi * first_left_out / jnp.linalg.norm(self.fine.cell, axis=1))

    def long_waves(self, field: Field) -> Spectrum:
        """On the coarse grid, but with the fine one's normalisation, as `on_fine_grid` takes it."""
        return self.resample(self.fine.fft(field), self.coarse)

    def on_fine_grid(self, waves: Spectrum) -> Field:
        return self.fine.ifft(self.resample(waves, self.fine))

    def resample(self, spectrum: Array, onto: Grid, reach: int = 1, fill: int = 0) -> Array:
        """The frequencies up to `reach` times the band, laid out for a grid, and `fill` beyond."""

        def along(axis: int, array: Array) -> Array:
            k, n, place = reach * self.band[axis], array.shape[axis - 3], array.ndim - 3 + axis
            low, _, high = jnp.split(array, [k + 1, n - k if axis < 2 else n], place)
            size = onto.shape[axis] if axis < 2 else onto.shape[2] // 2 + 1
            gap = size - k - 1 - high.shape[place]
            widths = [(0, gap) if i == place else (0, 0) for i in range(array.ndim)]
            return jnp.concatenate([jnp.pad(low, widths, constant_values=fill), high], place)

        # A coarse array is small, so each device keeps it whole. Only y is split on the fine grid.
        mesh = self.fine.mesh
        if onto.shape[1] < spectrum.shape[-2]:
            return on_every(mesh, along(1, on_every(mesh, along(0, along(2, spectrum)))))
        return along(2, along(0, on_every(mesh, along(1, on_every(mesh, spectrum)))))


class TwoGrids(AbstractTwoGrids):
    """All that the coarse grid holds passes between them."""

    fine: Grid
    coarse: Grid

    def __init__(self, fine: Grid, shape: Shape) -> None:
        self.fine, self.coarse = fine, Grid(fine.cell, shape)

    @property
    def band(self) -> list[int]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return [(n - 1) // 2 for n in self.coarse.shape]
