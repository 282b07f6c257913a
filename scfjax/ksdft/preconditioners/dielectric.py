"""Models of the inverse dielectric operator, for any mixer's `preconditioner`.

They act on the total density, leave the magnetisation alone, and conserve charge.
"""

import abc
from typing import Any

import jax.numpy as jnp

from ...core.algebra import divide
from ...core.checks import require_instance, require_range
from ...core.loop import solver_jit
from ...core.scalars import Real, as_leaf
from ...mixers import AbstractPreconditioner
from ...planewave import Grid, System
from ...planewave.grid import Field
from ...planewave.grid.screening import Screening
from ..bands.output import Bands


class AbstractScreening(AbstractPreconditioner):
    @abc.abstractmethod
    def screen(self, charge: Field, aux: Any) -> Field:
        """ε⁻¹ applied to a change of the total density."""

    def __call__(self, residual: Field, aux: Any) -> Field:
        if residual.ndim == 3:
            return self.screen(residual, aux)
        charge = residual[0] + residual[1]
        return residual + (self.screen(charge, aux) - charge) / 2


class Kerker(AbstractScreening):
    """For bulk metals: ε⁻¹ = q²/(q² + q0²), with q0 the `wavevector` in 1/bohr (Kerker, 1981)."""

    grid: Grid
    wavevector: Real

    def __init__(self, system: System, wavevector: Real = 0.8) -> None:
        require_range("wavevector", wavevector)
        self.grid, self.wavevector = _grid_of(system), as_leaf(wavevector)

    def screen(self, charge: Field, aux: Any) -> Field:
        require_on(self.grid, charge)
        q2 = self.grid.q_squared
        # Passing q = 0 lets a start with the wrong charge find the right one.
        return self.grid.convolve(jnp.where(q2 > 0, q2 / (q2 + self.wavevector**2), 1), charge)


class Dielectric(AbstractScreening):
    """For bulk insulators: ε = 1 + 1/(1/(ε_r - 1) + q²/q0²) (Herbst and Levitt, 2021).

    It falls from the `permittivity` ε_r at long waves to a metal's 1 + q0²/q² at short ones.
    """

    grid: Grid
    permittivity: Real
    wavevector: Real

    def __init__(self, system: System, permittivity: Real = 10.0, wavevector: Real = 0.8) -> None:
        require_range("permittivity", permittivity, 1, closed=True)
        require_range("wavevector", wavevector)
        self.grid = _grid_of(system)
        self.permittivity, self.wavevector = as_leaf(permittivity), as_leaf(wavevector)

    def screen(self, charge: Field, aux: Any) -> Field:
        require_on(self.grid, charge)
        excess = self.permittivity - 1
        epsilon = 1 + divide(excess, 1 + excess * self.grid.q_squared / self.wavevector**2)
        return self.grid.convolve(1 / epsilon, charge)


class LDOS(AbstractScreening):
    """For anything: screen where there are states at the Fermi level (Herbst and Levitt, 2021).

    It has no parameter. It reads the local density of states from the map's `Bands`.
    """

    screening: Screening

    def __init__(self, system: System) -> None:
        self.screening = _screening_of(_grid_of(system))

    def screen(self, charge: Field, aux: Any) -> Field:
        require_on(self.screening.fine, charge)
        return self.screening.screen(bands_of(aux, "LDOS").ldos, charge)


@solver_jit
def _screening_of(grid: Grid) -> Screening:
    return Screening(grid, coarsening=3)


def _grid_of(system: System) -> Grid:
    require_instance("system", system, System, "problem.system")
    return system.grid


def require_on(grid: Grid, field: Field) -> None:
    if field.shape[-3:] != grid.shape:
        raise ValueError(
            f"The mixer's preconditioner or weight is for the grid {grid.shape}, and the density "
            f"is on {field.shape[-3:]}. Build it from `problem.system`."
        )


def bands_of(aux: Any, name: str) -> Bands:
    if not hasattr(aux, "ldos"):
        raise ValueError(
            f"{name} needs the map's Bands. Use ksdft.solve, or give fixed_point "
            "`problem.evaluate` with `has_aux=True`."
        )
    return aux
