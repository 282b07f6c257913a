"""The metric, preconditioner and blocks that a mixer gets for a PAW density."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import ksdft, mixers
from ...core.algebra import tree
from ...core.loop import solver_jit
from ...mixers.marks_luke import AbstractMarksLuke
from ...mixers.space import Suggested, as_operator
from ...planewave import Grid
from ...planewave.grid.screening import Screening
from .portable import ModelBands, apply_by_spin, is_from_ksdft, on_grid

# The mixer's y: "density", the smooth density with its compensation charges, as total and
# magnetisation; and "atoms", the atomic density matrices, likewise.
Vector = dict[str, Array]

_ATOMS_WEIGHT = 1e-3  # their multipoles count already, through the compensation charges
_LONG_WAVE_WEIGHT, _LONGEST_WAVE = 10.0, 0.03  # 1/bohr²
_STATES = 0.5  # of the uniform gas's: too much screening slows an insulator down
_SPIN_STEP = 1.5  # over the charge's: no Coulomb force holds a magnetisation back
_MIN_STEP_SIZE = 0.025  # without a floor, MSBB's σ falls to 1e-4 on a magnetic slab and it stalls


class _Metric(eqx.Module):
    """The integral over the cell, with the charge's waves weighted by `kernel`."""

    grid: Grid
    kernel: Array

    def __call__(self, vector: Vector) -> Vector:
        density = self.grid.volume_element * vector["density"]
        density = density.at[0].set(self.grid.convolve(self.kernel, density[0]))
        return {"density": density, "atoms": _ATOMS_WEIGHT * vector["atoms"]}


def _gas_states(density: Float[Array, "nx ny nz"]) -> Array:
    """After a gas's k_F/π², which falls too slowly in a tail: that does not conduct."""
    rho = jnp.maximum(density, 1e-12)
    return _STATES * jnp.cbrt(3 * rho / jnp.pi**4) * rho / (rho + 1e-3)


class _LocalScreening(mixers.AbstractPreconditioner):
    screening: Screening

    def __call__(self, residual: Vector, aux: Float[Array, "nx ny nz"]) -> Vector:
        density = residual["density"]
        charge = self.screening.screen(_gas_states(aux), density[0])
        screened = residual | {"density": density.at[0].set(charge)}
        return {name: part.at[1:].multiply(_SPIN_STEP) for name, part in screened.items()}


class _KsdftWeight(eqx.Module):
    grid: Grid
    weight: Any

    def __call__(self, vector: Vector) -> Vector:
        density = self.grid.volume_element * apply_by_spin(self.weight, vector["density"])
        return {"density": density, "atoms": _ATOMS_WEIGHT * vector["atoms"]}


class _KsdftPreconditioner(mixers.AbstractPreconditioner):
    preconditioner: Any

    def __call__(self, residual: Vector, aux: Float[Array, "nx ny nz"]) -> Vector:
        sees_bands = isinstance(self.preconditioner, mixers.AbstractPreconditioner)
        bands = [ModelBands(_gas_states(aux))] * sees_bands
        density = apply_by_spin(self.preconditioner, residual["density"], *bands)
        return residual | {"density": density}


@solver_jit
def with_defaults(
    mixer: mixers.AbstractMixer, cell: Array, shape: tuple[int, int, int], precondition: bool
) -> mixers.AbstractMixer:
    mixer, grid = mixer.for_map(), Grid(cell, shape)
    if isinstance(mixer, AbstractMarksLuke) and mixer.blocks is None:
        mixer = mixer.with_blocks({"density": "smooth", "atoms": "atomic"})
    if isinstance(mixer, AbstractMarksLuke) and mixer.min_step_size is None:
        mixer = tree.replace(mixer, min_step_size=jnp.asarray(_MIN_STEP_SIZE))
    if is_from_ksdft(mixer.weight):
        weight = _KsdftWeight(grid, on_grid(mixer.weight, grid))
        is_optional = isinstance(mixer.weight, Suggested)
        mixer = tree.replace(mixer, weight=Suggested(weight) if is_optional else weight)
    elif mixer.weight is None and precondition:
        kernel = 1 + _LONG_WAVE_WEIGHT / (grid.q_squared + _LONGEST_WAVE)
        mixer = tree.replace(mixer, weight=Suggested(_Metric(grid, kernel)))
    elif mixer.weight is None:
        weights = {"density": grid.volume_element, "atoms": 1.0}
        mixer = tree.replace(mixer, weight=Suggested(as_operator("weight", weights)))
    given = mixer.preconditioner
    # GPAW shows a mixer no orbitals, and `Polarisable` would gain nothing from them here.
    if (given is None and precondition) or isinstance(given, ksdft.Polarisable):
        return tree.replace(mixer, preconditioner=_LocalScreening(Screening(grid, 3)))
    if is_from_ksdft(given):
        return tree.replace(mixer, preconditioner=_KsdftPreconditioner(on_grid(given, grid)))
    return mixer
