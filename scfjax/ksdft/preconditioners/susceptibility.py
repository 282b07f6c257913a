"""The independent-particle susceptibility of the computed bands (Adler, 1962; Wiser, 1963).

With χ = -χ₀, the electrons that a potential u drives out, summed over the weighted k-points, are

    χu = Σ_nm (f_n - f_m)/(ε_m - ε_n) Re ψ_n <ψ_n|u - δμ|ψ_m> ψ_m*.

Where levels meet, the fraction is -df/dε. The Fermi level's shift δμ keeps the charge. Anglade and
Gonze (2008) precondition with this χ as a matrix. Here it is only applied, in single precision.
Two full bands give nothing, so m runs over a window that starts just below the Fermi level.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from ...core.algebra import divide, fermi, matmul
from ...core.scalars import Real
from ...planewave import Grid
from ...planewave.grid import Field
from ..basis.kpoint_loops import KPointLoop, device_counts, pad_to_multiples
from ..basis.orbitals import Levels, Orbitals, combine, overlaps, split
from ..basis.plane_waves import Basis, Transform

BySpin = Float[Array, "spins nx ny nz"]
_LEAST_WIDTH = 0.005  # Hartree; a sharper Fermi surface changes too much from step to step
_FULL = 5  # widths below the Fermi level, where the window starts
_DEPTH = 0.5  # Hartree
_SINGLE = jnp.float32


def orbitals_on_grid(basis: Basis, orbitals: Array, grid: Grid) -> Orbitals:
    """The values of every band, as unit vectors, up to a phase that a k-point's bands share."""

    def at_point(_: None, point: Basis, orbitals: Array) -> Any:
        transform = Transform(point)
        values = jax.vmap(lambda x: transform.to_grid(x, grid.shape).ravel())
        return split(values(split(orbitals).astype(_SINGLE))) / grid.size**0.5, None

    loop = _loop(basis.devices, orbitals.shape[2], grid.size)
    return loop.over_spins_and_k(at_point, orbitals, by_k=basis)[0]


def _loop(devices: Mesh | None, bands: int, grid_points: int) -> KPointLoop:
    """Each spin and k-point works in four complex copies of its bands on the grid."""
    return KPointLoop(devices, 8 * bands * grid_points * jnp.dtype(_SINGLE).itemsize)


def _window_start(levels: Levels, size: int, thermal: Real, width: Real) -> Int[Array, "spins k"]:
    """The first band that is not full at the `thermal` width, or a lower one if `width` is larger.

    For those lower ones it gives up no more than half of its `size`.
    """
    stay_full, full, below = (jnp.sum(levels < -_FULL * x, -1) for x in (width, thermal, 0))
    return jnp.minimum(jnp.clip(below - size // 2, stay_full, full), levels.shape[-1] - size)


class Susceptibility(eqx.Module):
    """χ on a grid, without the crystal's symmetry imposed.

    Args:
        grid: Where the potential and the orbitals live.
        values: Of the orbitals by spin and k-point, as `orbitals_on_grid` gives them.
        levels: From the Fermi level, in rising order.
        weights: The electrons in each full band.
        temperature: In Hartree.
        fixed: Whether each spin has a Fermi level of its own.
        devices: Those of the `Basis`.
        level_shift: How far the levels are about to move. Those that may cross the Fermi level
            on the way take part in the screening.

    Attributes:
        densities: Of the electrons; the same with one and with two factors 1/(1 + d/0.5), for each
            band's depth d below the window's top; and of the window's empty states.
    """

    values: Orbitals
    firsts: Int[Array, "spins k"]  # of the window
    slopes: Float[Array, "spins k bands window"]
    states: BySpin  # at the Fermi level
    densities: Float[Array, "spins 4 nx ny nz"]
    fixed: bool = eqx.field(static=True)
    loop: KPointLoop = eqx.field(static=True)

    def __init__(
        self,
        grid: Grid,
        values: Orbitals,
        levels: Levels,
        weights: Levels,
        temperature: Real,
        fixed: bool,
        devices: Mesh | None = None,
        level_shift: Real = 0.0,
    ) -> None:
        # Once, or the values would be copied each time that χ is applied.
        values, levels, weights = pad_to_multiples(
            (values, levels, weights), 1, device_counts(devices)[1]
        )
        bands, zero = levels.shape[-1], jnp.zeros((), levels.dtype)
        thermal = jnp.maximum(temperature, _LEAST_WIDTH)
        width = jnp.maximum(thermal, level_shift / _FULL)
        size = min(bands // 4 + 6, bands)  # all that are not full, with the default number of bands
        weights = weights / grid.volume_element
        self.values, self.fixed, self.loop = values, fixed, _loop(devices, bands, grid.size)
        self.firsts = _window_start(levels, size, thermal, width)
        places = jnp.arange(bands) - self.firsts[..., None]
        within = (places >= 0) & (places < size)
        # A pair with one band outside the window is met only once.
        slopes = (
            -fermi.divided_differences(levels, zero, width) * (weights * (2 - within))[..., None]
        )
        window = self.firsts[..., None, None] + jnp.arange(size)
        self.slopes = jnp.take_along_axis(slopes, window, -1).astype(_SINGLE)

        def at_point(_: None, __: None, psi: Orbitals, shares: Array) -> Any:
            return None, jnp.matmul(shares.T, jnp.sum(psi**2, 1), precision="highest")

        near = within * fermi.broadened_delta(levels, zero, width)
        filled = fermi.occupations(levels, zero, thermal)
        # A soft maximum, which is smooth where a degenerate level splits.
        top = jnp.sum(
            levels * jax.nn.softmax(levels / _LEAST_WIDTH, where=within), -1, keepdims=True
        )
        shallow = 1 / (1 + (top - levels) * (places < size) / _DEPTH)
        shares = near, filled, filled * shallow, filled * shallow**2, within * (1 - filled)
        shares = weights[..., None] * jnp.stack(shares, -1)
        blank = jnp.zeros((len(levels), 5, grid.size), levels.dtype)
        sums = self.loop.over_spins_and_k(at_point, values, shares, zeros=blank)[1]
        sums = sums.reshape(len(levels), 5, *grid.shape)
        self.states, self.densities = sums[:, 0], sums[:, 1:].astype(_SINGLE)

    def __call__(self, u: Field) -> BySpin:
        """`u` is for each spin, or one for both."""
        size = self.slopes.shape[-1]

        def at_point(single: Array, _: None, psi: Orbitals, first: Array, slopes: Array) -> Any:
            window = jax.lax.dynamic_slice_in_dim(psi, first, size)
            terms = window * combine(psi, slopes * overlaps(psi, single * window))
            rows = terms.reshape(-1, len(single))
            # As a product: on a large grid, XLA sums down the columns at a third of the speed.
            return None, matmul(jnp.ones(len(rows), _SINGLE), rows)

        blank = jnp.zeros((len(self.states), self.states[0].size), u.dtype)
        arrays = self.values, self.firsts, self.slopes
        # An argument, since reverse mode fails on what the devices' loops close over.
        single = jnp.broadcast_to(u.reshape(-1, blank.shape[1]).astype(_SINGLE), blank.shape)
        moved = self.loop.over_spins_and_k(at_point, *arrays, by_spin=single, zeros=blank)[1]
        axes = (1, 2, 3) if self.fixed else None
        work, count = (jnp.sum(self.states * x, axes, keepdims=True) for x in (u, 1))
        return moved.reshape(self.states.shape) - self.states * divide(work, count + 1e-12)
