"""Pseudopotentials with nonlocal projectors (Kleinman and Bylander, 1982), in atomic units.

V = V_local + Σ_lm Σ_ij |β_i Y_lm> D_ij <β_j Y_lm|, with one channel for each l.
"""

import abc
import math
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.algebra import sqrt
from ..core.scalars import Real, as_leaf
from . import splines
from .pseudopotentials import AbstractPseudopotential

Q_SPACING = 0.04  # 1/bohr, between the entries of a table of form factors
Q_MAX = 32.0  # that of an orbital cutoff of 512 Hartree


class AbstractChannel(eqx.Module):
    """The projectors β_i of one angular momentum l, and their `strengths` D_ij in Hartree."""

    angular_momentum: eqx.AbstractVar[int]
    strengths: eqx.AbstractVar[Float[Array, "n n"]]

    @abc.abstractmethod
    def form_factors(self, q_squared: Float[Array, "*points"]) -> Float[Array, "n *points"]:
        """4π ∫ β_i(r) j_l(qr) r² dr, divided by q^l, which leaves it smooth at q = 0."""


class TabulatedChannel(AbstractChannel):
    """Its `values` are the form factors, from q = 0 in steps of 0.04/bohr."""

    angular_momentum: int = eqx.field(static=True)
    strengths: Float[Array, "n n"] = eqx.field(converter=as_leaf)
    values: Float[Array, "n entries"] = eqx.field(converter=as_leaf)

    def form_factors(self, q_squared: Array) -> Array:
        return read_off(self.values, q_squared)

    @classmethod
    def from_radial(
        cls, angular_momentum: int, strengths: np.ndarray, r: np.ndarray, r_beta: np.ndarray
    ) -> "TabulatedChannel":
        """From rβ_i(r), in rows, on an increasing mesh."""
        reach = np.flatnonzero(np.any(r_beta, axis=0)).max(initial=0) + 3
        values = bessel_transform(angular_momentum, r[:reach], r_beta[:, :reach], Q_MAX)
        return cls(angular_momentum, strengths, values)  # pyright: ignore[reportArgumentType]


class NormConserving(AbstractPseudopotential):
    """A local potential and its nonlocal channels. Only `ksdft` can use the channels.

    Attributes:
        local: The local part, with the valence and any core correction.
        channels: One for each angular momentum that has projectors.
        element: The chemical symbol, if known.
        source: Where it came from, for messages.
        made_for: `"LDA"` or `"GGA"`, if known. A solve with the other warns.
    """

    local: AbstractPseudopotential
    channels: tuple[AbstractChannel, ...]
    element: str | None = eqx.field(default=None, static=True)
    source: str = eqx.field(default="the potential", static=True)
    made_for: str | None = eqx.field(default=None, static=True)

    @property
    def valence(self) -> Real:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.local.valence

    def short_range(self, q: Array) -> Array:
        return self.local.short_range(q)

    def core_charge(self, q: Array) -> Array | None:
        return self.local.core_charge(q)


def channels_of(potential: AbstractPseudopotential) -> tuple[AbstractChannel, ...]:
    return potential.channels if isinstance(potential, NormConserving) else ()


def with_projectors(potentials: Mapping[str, AbstractPseudopotential]) -> list[str]:
    """The species that have any."""
    return [name for name, potential in potentials.items() if channels_of(potential)]


def bessel_transform(degree: int, r: np.ndarray, r_f: np.ndarray, q_max: float) -> np.ndarray:
    """A table of 4π ∫ f(r) j_l(qr) r² dr / q^l, for each row r f(r)."""
    from scipy.integrate import simpson
    from scipy.special import spherical_jn

    q = Q_SPACING * np.arange(math.ceil(q_max / Q_SPACING) + 1)
    x = np.maximum(np.outer(r, q), 1e-6)
    weights = 4 * math.pi * simpson(np.eye(r.size), x=r) * r ** (degree + 1)
    return (r_f * weights) @ (spherical_jn(degree, x) / x**degree)


def read_off(tables: Float[Array, "n entries"], q_squared: Array) -> Float[Array, "n *points"]:
    """Each row of such a table, interpolated, and zero past its end."""
    position = sqrt(q_squared) / Q_SPACING
    rows = jax.vmap(splines.interpolate, (0, None))(jnp.asarray(tables, position.dtype), position)
    return rows * (position <= tables.shape[-1] - 1)
