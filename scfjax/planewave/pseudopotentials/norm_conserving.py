"""Pseudopotentials with nonlocal projectors (Kleinman and Bylander, 1982), in atomic units.

V = V_local + Σ_lm Σ_ij |β_i Y_lm> D_ij <β_j Y_lm|, with one channel for each l.
"""

import abc
import dataclasses
import math
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.algebra import sqrt
from ...core.scalars import Real, as_leaf
from .. import splines
from .local import AbstractPseudopotential, Tabulated

Q_SPACING = 0.04  # 1/bohr, between the entries of a table of form factors
Q_MAX = 32.0  # that of an orbital cutoff of 512 Hartree
_COARSER = 4  # such a potential's local part is short enough for every fourth q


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
        return interpolate_form_factors(self.values, q_squared)

    @classmethod
    def from_radial(
        cls, angular_momentum: int, strengths: np.ndarray, r: np.ndarray, r_beta: np.ndarray
    ) -> "TabulatedChannel":
        """From rβ_i(r), in rows, on an increasing mesh."""
        reach = np.flatnonzero(np.any(r_beta, axis=0)).max(initial=0) + 3
        q = Q_SPACING * np.arange(math.ceil(Q_MAX / Q_SPACING) + 1)
        values = bessel_transform(angular_momentum, r[:reach], r_beta[:, :reach], q)
        return cls(angular_momentum, strengths, values)  # pyright: ignore[reportArgumentType]


class NormConserving(AbstractPseudopotential):
    """A local potential and its nonlocal channels. Only `ksdft` can use the channels.

    Attributes:
        local: The local part, with the valence and any core correction.
        channels: One for each angular momentum that has projectors.
        element: The chemical symbol, if known.
        source: Where it came from, for messages.
        made_for: A functional such as `"PBEsol"`, if known. A solve with another warns.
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


def with_simpson_transform(local: Tabulated, r: np.ndarray, potential: np.ndarray) -> Tabulated:
    """`local`, with V(r) transformed as the projectors are: by Simpson's rule on the file's mesh.

    A designed potential has a step that one in its projectors cancels. Each rule sees a step in its
    own place, so two rules would leave some 0.1 eV an atom. This one is Quantum ESPRESSO's.
    """
    spacing = _COARSER * float(local.spacing)
    q = spacing * np.arange(local.values[::_COARSER].size)
    values = bessel_transform(0, r, r * potential + float(local.valence), q)
    core = None if local.core is None else local.core[::_COARSER]
    return dataclasses.replace(local, spacing=spacing, values=values, core=core)


def bessel_transform(degree: int, r: np.ndarray, r_f: np.ndarray, q: np.ndarray) -> np.ndarray:
    """4π ∫ f(r) j_l(qr) r² dr / q^l, for each row r f(r)."""
    from scipy.integrate import simpson
    from scipy.special import spherical_jn

    def at(q: np.ndarray) -> np.ndarray:
        x = np.maximum(np.outer(q, r), 1e-6)
        kernel = spherical_jn(degree, x) / x**degree if degree else np.sin(x) / x
        return np.asarray(simpson((r_f * r ** (degree + 1))[..., None, :] * kernel, x=r))

    return 4 * math.pi * np.concatenate([at(part) for part in np.array_split(q, 16)], -1)


def interpolate_form_factors(
    tables: Float[Array, "n entries"], q_squared: Array
) -> Float[Array, "n *points"]:
    """Each row of such a table, interpolated, and zero past its end."""
    position = sqrt(q_squared) / Q_SPACING
    rows = jax.vmap(splines.interpolate, (0, None))(jnp.asarray(tables, position.dtype), position)
    return rows * (position <= tables.shape[-1] - 1)
