"""Energies of a density matrix. Here D and F always have a leading spin axis, of length 1 or 2.

A closed shell has one D, whose trace is half the number of electrons, and F = ∇E/2. An open
shell has one D for each spin, and F = ∇E.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.algebra import Closure, matmul
from ...core.checks import require_shape
from ...core.scalars import Flag, Real, Scalar, as_leaf
from ...core.user_code import read_afresh

Matrices: TypeAlias = Float[Array, "spins basis basis"]
_SPIN_AXIS = "Like the density, it has a leading spin axis."


def transpose(matrices: Array) -> Array:
    return jnp.swapaxes(matrices, -1, -2)


def occupancy(matrices: Any) -> int:
    """Electrons in each occupied orbital."""
    return 2 // matrices.shape[0]


class AbstractEnergy(eqx.Module):
    """E(D), its Fock matrix, and the Fock matrix's response."""

    quadratic: ClassVar[bool] = False
    """Whether F is linear in D, so that what is learned about it anywhere holds everywhere."""

    on_host: ClassVar[bool] = False
    """Whether JAX cannot trace it. A solve then loops in Python, and has no derivatives."""

    def converted(self, like: Matrices) -> "AbstractEnergy":
        """The same, with the values that any functions in it close over as leaves."""
        return self

    def afresh(self, like: Matrices) -> "AbstractEnergy":
        """The same, with any functions in it marked with what they compute now."""
        return self

    def loops_in_python(self, *inputs: Any) -> bool:
        """Whether a solve with these inputs calls it with plain arrays, from a Python loop."""
        return self.on_host

    @abc.abstractmethod
    def evaluate(self, density: Matrices) -> tuple[Scalar, Matrices]:
        """The energy and the Fock matrix."""

    def response(self, density: Matrices, change: Matrices) -> Matrices:
        """The derivative of the Fock matrix along `change`."""
        return jax.jvp(lambda d: self.evaluate(d)[1], (density,), (change,))[1]

    def build(self, density: Matrices, change: Matrices, respond: Flag) -> tuple[Scalar, Matrices]:
        """One unit of work: `response`, with a dummy energy, or else `evaluate`."""
        name = type(self).__name__

        def responding() -> tuple[Scalar, Matrices]:
            response = self.response(density, change)
            require_shape(f"`{name}.response`", response, density.shape)
            return jnp.zeros((), density.dtype), response

        def evaluating() -> tuple[Scalar, Matrices]:
            energy, fock = self.evaluate(density)
            require_shape(f"`{name}.evaluate`, for the energy,", energy, ())
            require_shape(
                f"`{name}.evaluate`, for the Fock matrix,", fock, density.shape, _SPIN_AXIS
            )
            return energy, fock

        if isinstance(respond, bool) or self.loops_in_python(density, change, respond):
            return responding() if respond else evaluating()
        return jax.lax.cond(respond, responding, evaluating)


class FunctionEnergy(AbstractEnergy):
    """An energy given as a function, with or without its Fock matrix."""

    energy: Callable[[Array], Scalar]
    fock: Callable[[Array], Array] | None

    def converted(self, like: Matrices) -> "FunctionEnergy":
        example = like[0] if like.shape[0] == 1 else like
        energy = Closure(self.energy, example)
        fock = self.fock and Closure(self.fock, example)
        require_shape("`energy`", energy.outline, ())
        if fock:
            require_shape("`fock`", fock.outline, example.shape)
        return FunctionEnergy(energy, fock)

    def afresh(self, like: Matrices) -> "FunctionEnergy":
        example = like[0] if like.shape[0] == 1 else like
        return FunctionEnergy(read_afresh(self.energy, example), read_afresh(self.fock, example))

    def evaluate(self, density: Matrices) -> tuple[Scalar, Matrices]:
        given = density[0] if density.shape[0] == 1 else density
        if self.fock is None:
            energy, gradient = jax.value_and_grad(self.energy)(given)
            fock = gradient / occupancy(density)
        else:
            energy, fock = self.energy(given), self.fock(given)
        fock = ((fock + transpose(fock)) / 2).reshape(density.shape)
        return energy.astype(density.dtype), fock.astype(density.dtype)


class AbstractHartreeFock(AbstractEnergy):
    """E = constant + Σ_spins Tr[(H + G/2) D], with G = J[total density] - K[D]."""

    core: eqx.AbstractVar[Float[Array, "basis basis"]]
    constant: eqx.AbstractVar[Real]
    quadratic: ClassVar[bool] = True

    @abc.abstractmethod
    def repulsion(self, density: Matrices) -> Matrices:
        """G."""

    def evaluate(self, density: Matrices) -> tuple[Scalar, Matrices]:
        return self.build(density, density, jnp.array(False))

    def response(self, density: Matrices, change: Matrices) -> Matrices:
        return self.repulsion(change)

    def build(self, density: Matrices, change: Matrices, respond: Flag) -> tuple[Scalar, Matrices]:
        g = self.repulsion(jnp.where(respond, change, density))
        energy = self.constant + occupancy(density) * jnp.sum((self.core + g / 2) * density)
        return energy, jnp.where(respond, g, g + self.core)


def pair_indices(size: int) -> np.ndarray:
    """The place of (i, j) in a packed lower triangle."""
    high, low = (f.outer(*[np.arange(size)] * 2) for f in (np.maximum, np.minimum))
    return high * (high + 1) // 2 + low


def packed_exchange(integrals: np.ndarray) -> np.ndarray:
    """[(ik|jl) + (il|jk)]/2 from (ij|kl), both on the index pairs i ≥ j and k ≥ l."""
    size = math.isqrt(2 * len(integrals))
    pairs, (rows, columns) = pair_indices(size), np.tril_indices(size)
    exchange = np.empty_like(integrals)
    for i in range(size):
        # block[k, j, l] = (ik|jl), for every j up to i.
        block = np.take(integrals[pairs[i]], pairs[: i + 1], axis=1)
        both = block[rows, :, columns] + block[columns, :, rows]
        exchange[pairs[i, 0] : pairs[i, i] + 1] = both.T / 2
    return exchange


class PackedHartreeFock(AbstractHartreeFock):
    """Hartree-Fock in which a Fock build is one matrix-vector product on index pairs.

    Attributes:
        core: The one-electron Hamiltonian.
        constant: The repulsion of the nuclei.
        charge: 2J - K, which acts on the mean of the spins.
        spin: K, which acts on half their difference. None for a closed shell, and empty for an
            open one without exchange.
    """

    core: Float[Array, "basis basis"] = eqx.field(converter=as_leaf)
    constant: Real = eqx.field(converter=as_leaf)
    charge: Float[Array, "pairs pairs"]
    spin: Float[Array, "pairs pairs"] | None

    @classmethod
    def from_integrals(
        cls, core: Any, constant: Real, integrals: Any, open_shell: bool
    ) -> "PackedHartreeFock":
        """From the NumPy matrix of (ij|kl) with i ≥ j and k ≥ l."""
        exchange = packed_exchange(integrals)
        charge = 2 * integrals
        charge -= exchange
        return cls(core, constant, charge, exchange if open_shell else None)  # pyright: ignore[reportArgumentType]

    def repulsion(self, density: Matrices) -> Matrices:
        size = density.shape[-1]
        rows, columns = np.tril_indices(size)
        packed = density[:, rows, columns] * jnp.where(rows == columns, 1, 2).astype(density.dtype)
        shared = matmul(self.charge, packed.mean(0))
        if density.shape[0] == 1 or np.size(self.spin) == 0:  # pyright: ignore[reportArgumentType]
            return jnp.broadcast_to(shared[pair_indices(size)], density.shape)
        own = matmul(self.spin, (packed[0] - packed[1]) / 2)
        return jnp.stack([shared - own, shared + own])[:, pair_indices(size)]


class FittedHartreeFock(AbstractHartreeFock):
    """Hartree-Fock with density fitting: (ij|kl) = Σ_P `factors`[P, i, j] `factors`[P, k, l].

    `coulomb` and `exchange` are the shares of J and K, for Kohn-Sham.
    """

    core: Float[Array, "basis basis"] = eqx.field(converter=as_leaf)
    constant: Real = eqx.field(converter=as_leaf)
    factors: Float[Array, "auxiliary basis basis"]
    coulomb: float = eqx.field(default=1.0, static=True, kw_only=True)
    exchange: float = eqx.field(default=1.0, static=True, kw_only=True)

    def repulsion(self, density: Matrices) -> Matrices:
        size, total = density.shape[-1], jnp.zeros_like(density)
        flat, tall = self.factors.reshape(-1, size * size), self.factors.reshape(-1, size)
        if self.coulomb:
            fitted = matmul(flat, 2 * self.coulomb * density.mean(0).ravel())
            total += matmul(fitted, flat).reshape(size, size)
        if self.exchange:
            halves = (transpose(matmul(self.factors, d)).reshape(-1, size) for d in density)
            total -= self.exchange * jnp.stack([matmul(half.T, tall) for half in halves])
        return total
