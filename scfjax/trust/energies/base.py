"""Energies of a density matrix. Here D and F always have a leading spin axis, of length 1 or 2.

A closed shell has one D, whose trace is half the number of electrons, and F = ∇E/2. An open
shell has one D for each spin, and F = ∇E.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.checks import require_shape
from ...core.scalars import Flag, Scalar

Matrices: TypeAlias = Float[Array, "spins basis basis"]
_SPIN_AXIS = "Like the density, it has a leading spin axis."


def occupancy(matrices: Any) -> int:
    """Electrons in each occupied orbital."""
    return 2 // matrices.shape[0]


class AbstractEnergy(eqx.Module):
    """E(D), its Fock matrix, and the Fock matrix's response."""

    quadratic: ClassVar[bool] = False
    """Whether F is linear in D, so that what is learned about it anywhere holds everywhere."""

    def map_functions(self, wrap: Callable[..., Any], like: Matrices) -> "AbstractEnergy":
        """The same, with `wrap(function, *example_arguments)` for each user's function in it."""
        return self

    def loops_in_python(self, *inputs: Any) -> bool:
        """Whether a solve with these inputs calls it with plain arrays, from a Python loop."""
        return False

    @abc.abstractmethod
    def evaluate(self, density: Matrices) -> tuple[Scalar, Matrices]:
        """The energy and the Fock matrix."""

    def response(self, density: Matrices, change: Matrices) -> Matrices:
        """The derivative of the Fock matrix along `change`."""
        return jax.jvp(lambda d: self.evaluate(d)[1], (density,), (change,))[1]

    def build(self, density: Matrices, change: Matrices, respond: Flag) -> tuple[Scalar, Matrices]:
        """One unit of work: `response`, with a dummy energy, or else `evaluate`."""
        name = type(self).__name__

        def response_build() -> tuple[Scalar, Matrices]:
            response = self.response(density, change)
            require_shape(f"`{name}.response`", response, density.shape)
            return jnp.zeros((), density.dtype), response

        def fock_build() -> tuple[Scalar, Matrices]:
            energy, fock = self.evaluate(density)
            require_shape(f"`{name}.evaluate`, for the energy,", energy, ())
            require_shape(
                f"`{name}.evaluate`, for the Fock matrix,", fock, density.shape, _SPIN_AXIS
            )
            return energy, fock

        if isinstance(respond, bool) or self.loops_in_python(density, change, respond):
            return response_build() if respond else fock_build()
        return jax.lax.cond(respond, response_build, fock_build)


class FunctionEnergy(AbstractEnergy):
    """An energy given as a function, with or without its Fock matrix."""

    energy: Callable[[Array], Scalar]
    fock: Callable[[Array], Array] | None

    def map_functions(self, wrap: Callable[..., Any], like: Matrices) -> "FunctionEnergy":
        example = like[0] if like.shape[0] == 1 else like
        return FunctionEnergy(wrap(self.energy, example), self.fock and wrap(self.fock, example))

    def evaluate(self, density: Matrices) -> tuple[Scalar, Matrices]:
        given = density[0] if density.shape[0] == 1 else density
        if self.fock is None:
            energy, gradient = jax.value_and_grad(self._scalar_energy)(given)
            fock = gradient / occupancy(density)
        else:
            energy, fock = self._scalar_energy(given), self.fock(given)
            require_shape("`fock`", fock, given.shape)
        fock = ((fock + fock.mT) / 2).reshape(density.shape)
        return energy.astype(density.dtype), fock.astype(density.dtype)

    def _scalar_energy(self, density: Array) -> Scalar:
        energy = self.energy(density)
        require_shape("`energy`", energy, ())
        return energy
