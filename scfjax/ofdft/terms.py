"""Energy terms. Each is written once, as an energy; everything else is its derivative."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ..core.algebra import Closure
from ..core.scalars import Scalar
from ..planewave import Density, System
from ..planewave.density import require_scalar_energy
from ..planewave.grid import Grid, Kernel


def density_shape(system: System) -> tuple[int, ...]:
    """The grid's shape, with a leading 2 if there is spin."""
    return system.shape if system.magnetisation is None else (2, *system.shape)


class AbstractTerm(eqx.Module):
    """A part of the energy. Its array fields are parameters that `grad` and `vmap` reach."""

    def prepare(self, system: System) -> Any:
        """Whatever does not depend on the density, such as a kernel. It is computed once."""
        return None

    @abc.abstractmethod
    def energy(self, density: Density, prepared: Any) -> Scalar:
        """The energy in Hartree."""

    def workspace(self) -> float:
        """Roughly how many grid-sized arrays the term needs, for the memory limit."""
        return 4


class Hartree(AbstractTerm):
    """J = ½ ∫∫ ρ(r) ρ(r′)/|r - r′|, without q = 0."""

    def prepare(self, system: System) -> Kernel:
        return system.grid.coulomb

    def energy(self, density: Density, prepared: Kernel) -> Scalar:
        return density.grid.quadratic_form({(0, 0): prepared}, density.rho)


class FunctionTerm(AbstractTerm):
    """A term given as a plain function of the density."""

    function: Callable[[Density], Scalar]

    def prepare(self, system: System) -> Any:
        # Traced values that the function closes over must become leaves of the problem,
        # or the implicit derivative would miss them.
        closure = Closure(
            lambda grid, phi: jnp.asarray(self.function(Density(grid, phi * phi, phi))),
            Grid(system.grid.cell, system.shape, system.mesh),
            jnp.zeros(density_shape(system), system.dtype),
        )
        require_scalar_energy(f"The energy term {self.function!r}", closure.outline)
        return closure

    def energy(self, density: Density, prepared: Any) -> Scalar:
        return prepared(density.grid, density.amplitudes)


def as_term(name: str, term: Any) -> AbstractTerm:
    if isinstance(term, AbstractTerm):
        return term
    if isinstance(term, Callable) and not isinstance(term, type):
        return FunctionTerm(term)
    raise TypeError(
        f"`{name}` must be a term, such as ofdft.WGC99(), or a function of the density; "
        f"got {term!r}."
    )
