"""The simplest useful model of what the computed bands leave out, as a rival of the network.

The higher bands are a dielectric that follows a power of the density, exchange softens the Coulomb
kernel, and the magnetisation takes a longer step. Its five numbers were tuned through solves.
"""

import jax.numpy as jnp

from scfjax import ksdft
from scfjax.planewave.grid import scale
from scfjax.planewave.grid.screening import solve_screened_poisson


class FiveNumbers(ksdft.Response):
    def __init__(self):
        super().__init__(0.14, 0.83, 0.67, 2.11, 0.43)

    def step(self, half, bands, residual):
        grid, density = half.coarse, jnp.maximum(bands.densities[:, 0].sum(0), 1e-12)
        bound = self.polarisability * (density / 0.1) ** self.power
        g = grid.wavevectors / jnp.sqrt(grid.q_squared + self.bound_wavevector**2)

        def chi(u):
            polarised = -1j * scale(g, grid.fft(bound * grid.ifft(1j * scale(g, u)))).sum(0)
            return grid.fft(bands(grid.ifft(u))) + polarised / len(residual)

        def total_chi(u):
            return half.symmetrise(chi(u[0]).sum(0)[None])

        v = half.inside * grid.coulomb / (1 + grid.q_squared / self.soft_wavevector**2)
        uniform = jnp.mean(bands.states.sum(0)) + jnp.sum(g**2, 0) * jnp.mean(bound)
        rtol = 0.1 / (11 + jnp.max(v * uniform))
        charge = half.symmetrise(half.long_waves(residual.sum(0, keepdims=True)))
        u, _ = solve_screened_poisson(grid, jnp.sqrt(v), total_chi, uniform, charge, rtol)
        screening = half.symmetrise(chi(u[0]))
        net = screening[:, :1, :1, :1]
        screening = jnp.where(grid.q_squared > 0, screening, 0 if bands.fixed else net - net.mean())
        step = residual - half.on_fine_grid(screening)
        return step + self.spin_gain * (step - step.mean(0))
