"""A learned start: how bonds change the density of overlapping atoms.

A network sees the atoms' shells at each grid point, and through Gaussians their surroundings. It
gives a factor on the density. docs/methods/response.md has the equations.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.algebra import cast, divide
from ...core.checks import require_instance
from ...core.loop import solver_jit
from ...planewave import Grid
from ...planewave.grid import AXES, Field
from ..learned import Network, apply_layer, squash
from ..model import Model
from .superposition import FreeAtoms, free_atoms, initial_density, shell_densities

_THIN = 1e-3  # electrons/bohr³, below which the atoms' tables are too rough for ratios
_DENSE = 0.03  # electrons/bohr³, from which a point tells its neighbours all that it knows
_LOOSE = 0.02  # the overlap at which half of the change is made


class Bonding(eqx.Module):
    """The default start. `Bonding()(problem)` is a density, and `scfjax.tune` can train it.

    It keeps the electrons of each spin, and leaves a lone atom as it is. If a species has only a
    local potential, the result is that of `overlapping_atoms`.

    Attributes:
        network: The weights. `training/solids.py` trains the default ones.
    """

    network: Network = eqx.field(default_factory=lambda: Network.stored("bonding"))

    def __call__(self, problem: Model) -> Field:
        require_instance("problem", problem, Model, "ksdft.Problem(system)")
        return bonded_density(self, problem, free_atoms(problem))

    def change(self, grid: Grid, density: Field, shells: Float[Array, "6 nx ny nz"]) -> Field:
        """The density of the bonded atoms, from that of the free ones and its `shell_densities`."""
        by_spin, network = density.reshape(-1, *grid.shape), cast(self.network, density.dtype)
        total, (*filled, holes, roots) = by_spin.sum(0), shells
        rho = jnp.hypot(total, _THIN)
        overlap = (roots**2 - total) / (roots**2 + rho)  # zero where there is only one atom
        features = [  # each of about ±1
            jnp.log(rho) / 2 + 1.5,
            2 * jnp.sqrt(rho) - 0.5,
            *(4 * part / rho - 1 for part in filled),
            3 * squash(holes / rho) - 1,
            4 * overlap - 1,
            2 * ((by_spin[0] - by_spin[-1]) / rho) ** 2,
        ]
        kernels = jnp.exp(-network.widths * grid.q_squared)
        # A start needs few digits, and the network's many channels are most of its cost.
        inputs = cast((network, grid, kernels[1:], jnp.stack(features), rho), jnp.float32)
        signal = _pass_messages(*inputs).astype(rho.dtype)

        shared, near = grid.convolve(kernels[0], jnp.stack([rho * overlap, rho]))
        factor = jnp.exp(squash(0.3 * signal) * shared**2 / (shared**2 + (_LOOSE * near) ** 2))
        # What one place gains, its surroundings lose (Richardson, 1972; Lucy, 1974).
        factor *= grid.convolve(kernels[0], near / grid.convolve(kernels[0], factor * rho))
        before, after = (jnp.sum(x * by_spin, AXES, keepdims=True) for x in (1, factor))
        return (factor * by_spin * divide(before, after, 1.0)).reshape(density.shape)


def _pass_messages(network: Network, grid: Grid, kernels: Array, x: Field, rho: Field) -> Field:
    """Each round blurs a few channels, and lets every point learn from them."""
    first, *middle, last = network.layers
    x, rounds = squash(apply_layer(first, x)), jnp.split(kernels, len(middle) // 2)
    for send, receive, kernel in zip(middle[::2], middle[1::2], rounds, strict=True):
        heard = grid.convolve(kernel, apply_layer(send, x) * (3 * rho / (rho + _DENSE)))
        value, gate = jnp.split(apply_layer(receive, jnp.concatenate([x, heard])), 2)
        x = x + value * squash(gate) / 2
    return apply_layer(last, x)[0]


@solver_jit
def bonded_density(bonding: Bonding, model: Model, atoms: FreeAtoms) -> Field:
    system = cast(model.system, model.system.dtype)
    density = initial_density(model, atoms)
    if len(atoms) < len(system.pseudopotentials):
        return density
    return bonding.change(system.grid, density, shell_densities(system, atoms))
