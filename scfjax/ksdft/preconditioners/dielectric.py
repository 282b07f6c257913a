"""Models of the inverse dielectric operator, for any mixer's `preconditioner`.

They act on the total density, leave the magnetisation alone, and conserve charge. A solve gives
them its own grid, so they need a `system` only outside one.
"""

import abc
from typing import Any

import jax.numpy as jnp

from ...core.algebra import divide, tree
from ...core.loop import solver_jit
from ...core.scalars import Real, bound, number
from ...mixers import AbstractPreconditioner
from ...planewave import Grid, System
from ...planewave.grid import Field
from ...planewave.grid.screening import Screening
from ..bands.output import Bands
from .binding import AbstractOnGrid, grid_of


class AbstractScreening(AbstractOnGrid, AbstractPreconditioner):
    """A preconditioner for any grid, cell and elements. A subclass writes `screen`."""

    @abc.abstractmethod
    def screen(self, charge: Field, aux: Any) -> Field:
        """ε⁻¹ applied to a change of the total density on `self.grid`. `aux` has the `Bands`."""

    def __call__(self, residual: Field, aux: Any) -> Field:
        self.require_grid_of(residual)
        if residual.ndim == 3:
            return self.screen(residual, aux)
        charge = residual[0] + residual[1]
        return residual + (self.screen(charge, aux) - charge) / 2


class Kerker(AbstractScreening):
    """For bulk metals: ε⁻¹ = q²/(q² + q0²), with q0 the `wavevector` in 1/bohr (Kerker, 1981)."""

    wavevector: Real = number(low=0)

    def __init__(self, system: System | None = None, wavevector: Real = 0.8) -> None:
        self.grid, self.wavevector = grid_of(system), wavevector

    def screen(self, charge: Field, aux: Any) -> Field:
        q2 = self.grid.q_squared
        # Passing q = 0 lets a start with the wrong charge find the right one.
        return self.grid.convolve(jnp.where(q2 > 0, q2 / (q2 + self.wavevector**2), 1), charge)


class Dielectric(AbstractScreening):
    """For bulk insulators: ε = 1 + 1/(1/(ε_r - 1) + q²/q0²) (Herbst and Levitt, 2021).

    It falls from the `permittivity` ε_r at long waves to a metal's 1 + q0²/q² at short ones.
    """

    permittivity: Real = number(low=1, closed=True)
    wavevector: Real = number(low=0)

    def __init__(
        self, system: System | None = None, permittivity: Real = 10.0, wavevector: Real = 0.8
    ) -> None:
        self.grid, self.permittivity, self.wavevector = grid_of(system), permittivity, wavevector

    def screen(self, charge: Field, aux: Any) -> Field:
        excess = self.permittivity - 1
        epsilon = 1 + divide(excess, 1 + excess * self.grid.q_squared / self.wavevector**2)
        return self.grid.convolve(1 / epsilon, charge)


class LDOS(AbstractScreening):
    """For anything: screen where there are states at the Fermi level (Herbst and Levitt, 2021).

    It has no parameter. It reads the local density of states from the map's `Bands`.
    """

    screening: Screening = bound()

    def __init__(self, system: System | None = None) -> None:
        self.grid = grid_of(system)
        self.screening = self.grid and _screening_of(self.grid)

    def on_grid(self, grid: Grid) -> "LDOS":
        return tree.replace(self, grid=grid, screening=_screening_of(grid))

    def screen(self, charge: Field, aux: Any) -> Field:
        return self.screening.screen(bands_of(aux, "LDOS").ldos, charge)


@solver_jit
def _screening_of(grid: Grid) -> Screening:
    return Screening(grid, coarsening=3)


def bands_of(aux: Any, name: str) -> Bands:
    if not hasattr(aux, "ldos"):
        raise ValueError(
            f"{name} needs the map's Bands. Use ksdft.solve, or give fixed_point "
            "`problem.evaluate` with `has_aux=True`."
        )
    return aux
