"""Density functionals for molecules, as `interop.pyscf.problem(mf, xc=...)` takes them.

Each gives the energy per volume at one point. Its arguments have a leading axis for the two spins:
the density, its gradient, and τ = ½ Σ |∇ψ|².
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .core.algebra import tree
from .core.scalars import Scalar
from .planewave import xc as _formulas
from .planewave.density import Density
from .trust.energies.mean_field import Hybrid

__all__ = ["Hybrid", "lda", "pbe", "pbe_exchange"]

Spins = Float[Array, "2"]
Gradients = Float[Array, "2 3"]


def lda(density: Spins, gradient: Gradients, tau: Spins) -> Scalar:
    """The local density approximation, as fitted by Perdew and Zunger (1981)."""
    return _formulas.lda(_Point.of(density, gradient))


def pbe(density: Spins, gradient: Gradients, tau: Spins) -> Scalar:
    """The generalised gradient approximation of Perdew, Burke and Ernzerhof (1996)."""
    return _formulas.pbe(_Point.of(density, gradient))


def pbe_exchange(density: Spins, gradient: Gradients, tau: Spins) -> Scalar:
    """The exchange in `pbe`."""
    return _formulas.pbe_exchange(_Point.of(density, gradient))


class _NoGrid:
    """The integral over one point of unit volume."""

    integrate, inner = staticmethod(jnp.sum), staticmethod(jnp.multiply)


class _Point(Density):
    """One point, in the form in which the plane-wave functionals take a whole cell."""

    def __init__(self, *spins: tuple[Array, ...]) -> None:
        """From ρ and the components of ∇ρ of each spin. Lists are cheaper to differentiate."""
        self.grid: Any = _NoGrid
        self.polarised, self._phi = len(spins) == 2, None
        self.rho, *self.chain_slopes = map(tree.total, zip(*spins, strict=True))
        if self.polarised:
            self.channels = tuple(_Point(tuple(2 * x for x in spin)) for spin in spins)

    @classmethod
    def of(cls, density: Spins, gradient: Gradients) -> "_Point":
        pairs = zip(
            jnp.unstack(jnp.asarray(density)), jnp.unstack(jnp.asarray(gradient)), strict=True
        )
        return cls(*((rho, *jnp.unstack(slopes)) for rho, slopes in pairs))

    @property
    def _floor(self) -> float:
        return 0.0

    @property
    def _nonnegative_rho(self) -> Array:
        """The total alone: an empty spin is exactly zero here, where a clip would halve a slope."""
        return jnp.maximum(self.rho, 0)
