"""The metric, preconditioner and blocks that a mixer gets for a PAW density."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import mixers
from ...core.algebra import tree
from ...core.loop import solver_jit
from ...mixers.marks_luke import AbstractMarksLuke
from ...mixers.space import Suggested, as_operator
from ...planewave import Grid
from ...planewave.grid.screening import Screening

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


@solver_jit
def with_defaults(
    mixer: mixers.AbstractMixer, cell: Array, shape: tuple[int, int, int], precondition: bool
) -> mixers.AbstractMixer:
    mixer, grid = mixer.for_map(), Grid(cell, shape)
    if isinstance(mixer, AbstractMarksLuke) and mixer.blocks is None:
        mixer = mixer.with_blocks({"density": "smooth", "atoms": "atomic"})
    if isinstance(mixer, AbstractMarksLuke) and mixer.min_step_size is None:
        mixer = tree.replace(mixer, min_step_size=jnp.asarray(_MIN_STEP_SIZE))
    if mixer.weight is None and precondition:
        kernel = 1 + _LONG_WAVE_WEIGHT / (grid.q_squared + _LONGEST_WAVE)
        mixer = tree.replace(mixer, weight=Suggested(_Metric(grid, kernel)))
    elif mixer.weight is None:
        weights = {"density": grid.volume_element, "atoms": 1.0}
        mixer = tree.replace(mixer, weight=Suggested(as_operator("weight", weights)))
    if mixer.preconditioner is None and precondition:
        mixer = tree.replace(mixer, preconditioner=_LocalScreening(Screening(grid, 3)))
    return mixer
