"""The bands as a cycle hands them to the next one, to the preconditioner and to the user."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...core.algebra import tree
from ...core.devices import on_every
from ...core.scalars import Real, Scalar
from ...planewave.grid import Field
from ..basis.kpoint_loops import shard_orbitals
from ..basis.orbitals import Coefficients, Levels
from ..model import Model


class Bands(eqx.Module):
    """What one evaluation of the map finds besides the density, in atomic units.

    Attributes:
        free_energy: The Harris-Foulkes free energy, which is stationary at the fixed point.
        fermi_level: One number, or one for each spin at a fixed magnetisation.
        eigenvalues: By spin, k-point and band.
        occupations: Likewise, from 0 to 1.
        ldos: The local density of states at the Fermi level.
        orbitals: Plane-wave coefficients, from which the next evaluation starts.
        change: The 2-norm of F(ρ) - ρ, which sets the next evaluation's accuracy.
        eigensolver_error: The largest norm of Hψ - εψ, times the band's occupation.
        level_shift: By about how much the long waves of F(ρ) - ρ move the levels, once screened.
    """

    free_energy: Scalar
    fermi_level: Array
    eigenvalues: Levels
    occupations: Levels
    ldos: Field
    orbitals: Coefficients
    change: Scalar
    eigensolver_error: Scalar
    level_shift: Real = 0.0

    @property
    def metrics(self) -> dict[str, Scalar]:
        return {"energy": self.free_energy}


def initial_bands(model: Model, orbitals: Coefficients, change: Real) -> Bands:
    """What the first cycle takes for the previous one's output."""
    system = model.system
    zero, levels = jnp.zeros((), system.dtype), jnp.zeros(orbitals.shape[:3], system.dtype)
    mu = zero if system.magnetisation is None else jnp.zeros(2, system.dtype)
    ldos = jnp.zeros(system.shape, system.dtype)
    bands = Bands(zero, mu, levels, levels, ldos, orbitals, zero + change, zero, zero)
    return place_on_devices(model, bands)


def place_on_devices(model: Model, bands: Bands) -> Bands:
    """Always alike, since each other placement compiles the steps anew."""
    rest = on_every(model.basis.devices, tree.replace(bands, orbitals=None))
    return tree.replace(rest, orbitals=shard_orbitals(model.basis.devices, bands.orbitals))
