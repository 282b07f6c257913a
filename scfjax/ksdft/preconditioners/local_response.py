"""The two near-sighted parts of the dielectric operator, from a network at each grid point.

The bands that were not computed move charge between nearby points, down the potential u:

    χu(r) = Σ_j g_j * [a_j(r) ∫ K_j(r - r') a_j(r') (w_j(r) - w_j(r')) dr'],   w_j = g_j * u.

That is the form of the closure approximation, with aKa for the square of the density matrix. It is
symmetric and positive, keeps the charge, and moves none into a vacuum. Exchange and correlation
give a density s the potential -Σ_j h_j * (b_j² h_j * s).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...planewave import Grid
from ...planewave.grid import Field, Kernel, Spectrum, scale
from ..learned import Network, apply_layer, squash

_BLURS = 0.1, 0.6  # bohr², the widths at which the network sees the density's surroundings
_EXCHANGE = 0.35  # about the LDA's kernel, over ρ^(-2/3)


class HigherBands(eqx.Module):
    """χ for each spin, from a, K and g. It takes and gives spectra."""

    grid: Grid
    amplitudes: Float[Array, "spins j nx ny nz"]
    reach: Kernel
    smoothing: Kernel
    neighbours: Float[Array, "spins j nx ny nz"]  # K * a

    def __init__(self, grid: Grid, amplitudes: Field, reach: Kernel, smoothing: Kernel) -> None:
        self.grid, self.amplitudes, self.reach, self.smoothing = grid, amplitudes, reach, smoothing
        self.neighbours = grid.convolve(reach, amplitudes)

    def __call__(self, u: Spectrum) -> Spectrum:
        grid, a = self.grid, self.amplitudes
        w = grid.ifft(scale(self.smoothing, u[:, None].astype(jnp.result_type(a, 1j))))
        moved = a * (self.neighbours * w - grid.convolve(self.reach, a * w))
        return scale(self.smoothing, grid.fft(moved)).sum(1) / len(a)

    @property
    def uniform(self) -> Kernel:
        """The χ of all spins, if a were the same everywhere."""
        squares = jnp.mean(self.amplitudes**2, (0, 2, 3, 4))[:, None, None, None]
        return jnp.sum(squares * self.smoothing**2 * (1 - self.reach), 0)


class Exchange(eqx.Module):
    """The kernel of exchange and correlation, from b and h. It takes and gives spectra."""

    grid: Grid
    amplitudes: Float[Array, "spins j nx ny nz"]
    filters: Kernel
    spin_share: Field  # Correlation makes the kernel weaker for the magnetisation.

    def __call__(self, density: Spectrum) -> Spectrum:
        grid, b = self.grid, self.amplitudes
        own = len(b) * b * grid.ifft(scale(self.filters, density[:, None]))
        shared = own.mean(0) + self.spin_share * (own - own.mean(0))
        return -scale(self.filters, grid.fft(b * shared)).sum(1)


def local_factors(network: Network, grid: Grid, densities: Field) -> tuple[Field, Field, Field]:
    """For one spin: the factors in a, then b, and the `spin_share`.

    `densities` are its `Susceptibility.densities`, scaled as if both spins had them.
    """
    filled, shallow, shallowest, empty = densities
    kernels = jnp.exp(-jnp.array(_BLURS, filled.dtype)[:, None, None, None] * grid.q_squared)
    blurred, rho = abs(grid.convolve(kernels, filled)), filled + 1e-5
    x = jnp.stack(  # each of about ±1
        [
            *jnp.log(jnp.stack([filled, blurred[1]]) + 3e-4) / 2 + 1.5,
            *5 * (filled + 1e-3) / (filled + blurred + 2e-3) - 2.5,
            6 * shallow / rho - 3,
            6 * shallowest / rho - 2,
            3 * empty / (empty + rho) - 1,
        ]
    )
    for layer in network.layers[:-1]:
        x = squash(apply_layer(layer, x))
    bands, exchange, (spin,) = jnp.split(apply_layer(network.layers[-1], x), [3, 5])
    # Blurred, since the kernel has a spike wherever the density has a hole, as at many a nucleus.
    root = jnp.sqrt(_EXCHANGE * (blurred[0] + 3e-3) ** (-2 / 3))
    return jnp.exp(bands), root * jnp.exp(exchange), jax.nn.sigmoid(spin)
