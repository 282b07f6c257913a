"""Hartree-Fock, from stored or from density-fitted integrals."""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.algebra import matmul
from ...core.scalars import Flag, Real, Scalar, as_leaf
from .base import AbstractEnergy, Matrices, occupancy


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


def pack_density(density: Matrices) -> Float[Array, "spins pairs"]:
    """On the index pairs i ≥ j, each of which stands for (j, i) too."""
    rows, columns = np.tril_indices(density.shape[-1])
    return density[:, rows, columns] * jnp.where(rows == columns, 1, 2).astype(density.dtype)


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

    def repulsion(self, density: Matrices) -> Matrices:
        size, packed = density.shape[-1], pack_density(density)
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
            halves = (matmul(self.factors, d).mT.reshape(-1, size) for d in density)
            total -= self.exchange * jnp.stack([matmul(half.T, tall) for half in halves])
        return total
