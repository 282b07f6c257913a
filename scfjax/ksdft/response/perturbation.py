"""The derivatives of the `Bands`, by first-order perturbation theory.

    δψ_n = Σ_m ψ_m <ψ_m|δH|ψ_n>/(ε_n - ε_m) - (H - ε_n)⁻¹ Q δH ψ_n,

where m runs over the other computed bands, and Q projects on the rest. `response.py` needs this
only for the occupied ones. Here it is a rule of its own, which JAX drops unless it is used.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ...core.algebra import divide, tree
from ...core.derivatives import refusing_derivative, with_derivative, without_derivative
from ...core.derivatives.linear_maps import linear_call, tangent_of
from ...core.scalars import Scalar
from ...planewave.grid import Field
from ..bands.occupations import Conditions, band_weights, over_hamiltonians, states_at_fermi_level
from ..basis.orbitals import Levels, Orbitals, combined, joined, overlaps, products, scaled, split
from ..basis.plane_waves import Basis
from ..hamiltonian.operator import Hamiltonian
from .density import mixed_density, pushed_bands
from .sternheimer import outside_the_highest_bands

if TYPE_CHECKING:
    from ..evaluation import Bands, Prepared

_DEGENERATE = 1e-5  # Hartree; nearer bands make one level
_LIFT = 1e-6  # Hartree; a smaller splitting would be lost in `Polarisable`'s single precision
_ALIKE = 1e-3  # a smaller relative difference between a level's bands is the grid's doing

_NO_ORBITAL = (
    "These orbitals have no derivative in reverse mode. The output depends on an orbital's phase, "
    "tells the bands of a degenerate level apart, or uses a level of which `num_bands` holds only "
    "a part. Forward mode has the derivative along a change that keeps the level degenerate."
)
_NO_ERROR = (
    "`eigensolver_error`, and the `change` of a converged solve, tell how the bands were found. "
    "They have no derivative, nor have the orbitals in a solve's `state`: use `aux.orbitals`."
)

_each_overlaps, _each_combined = (jax.vmap(jax.vmap(f)) for f in (overlaps, combined))


class _Perturbed(NamedTuple):
    """The bands under a change δH."""

    levels: Levels
    orbitals: Orbitals
    pushed: Orbitals  # δH ψ
    couplings: Complex[Array, "spins k bands bands"]  # <ψ_m|δH|ψ_n>
    outside: Orbitals  # the part of δψ beyond the computed bands
    incomplete: Bool[Array, "spins k bands"]  # whether the level goes on beyond them

    def change(self, gaps: Float[Array, "spins k bands bands"]) -> Orbitals:
        """δψ. Bands with a gap of zero do not mix."""
        return _each_combined(self.orbitals, self.couplings * divide(1, gaps)) + self.outside


def lifted(levels: Levels) -> Levels:
    """The levels, with degenerate ones set a little apart."""
    lowered = jax.lax.stop_gradient(levels) - _LIFT * jnp.arange(levels.shape[-1]).astype(
        levels.dtype
    )
    return levels + (jax.lax.cummax(lowered, levels.ndim - 1) - lowered)


def for_preconditioners(prepared: "Prepared", density: Field, previous: "Bands") -> Any:
    """The map, with a derivative of its bands that is always finite.

    It is that of the nearby Hamiltonian whose levels are `lifted`. So it is right for any function
    of those levels and the orbitals that is smooth in H, even if the change splits a level.
    """
    residual, bands = prepared.accurately(density, previous)

    def rule(bands: _Perturbed, _: None) -> Orbitals:
        return bands.change(_gaps(lifted(bands.levels)))

    return residual, _with_perturbation(prepared, density, bands, rule, None)


def for_users(prepared: "Prepared", density: Field, bands: "Bands") -> "Bands":
    """The `bands` of `density`, with each derivative that exists, and a refusal of the others.

    The bands of a degenerate level each get the slope of their mean, which is right for any sum
    over the level, and does not depend on how the eigensolver happened to mix them.
    """

    def rule(bands: _Perturbed, refusal: Scalar) -> Orbitals:
        gaps = jnp.where(_same_level(bands.levels), 0, _gaps(bands.levels))
        return bands.change(gaps) + _where_undefined(bands, refusal)

    refusal = refusing_derivative(jnp.zeros_like(bands.change), bands.free_energy, _NO_ORBITAL)
    bands = _with_perturbation(prepared, density, bands, rule, refusal)
    levels = jax.lax.stop_gradient(bands.eigenvalues)
    return tree.replace(
        refusing(bands, "eigensolver_error"),
        eigenvalues=_with_mean_slope(bands.eigenvalues, levels),
        occupations=_with_mean_slope(bands.occupations, levels),
    )


def refusing(bands: "Bands", *names: str) -> "Bands":
    """The bands, with no derivative for these fields."""
    fields = tree.stop_gradient({name: getattr(bands, name) for name in names})
    return tree.replace(bands, **refusing_derivative(fields, bands.free_energy, _NO_ERROR))


def _with_perturbation(
    prepared: "Prepared",
    density: Field,
    bands: "Bands",
    rule: Callable[[_Perturbed, Any], Orbitals],
    extra: Any,
) -> "Bands":
    """Give `ldos` its derivative, and the orbitals that of `rule`, which gets `extra`'s tangent."""

    def inputs(source: Any) -> Any:
        prepared, density, fermi_level, extra = source
        volume = prepared.problem.system.grid.volume_element
        return prepared.conditions(density), fermi_level.reshape(-1, 1, 1), volume, extra

    def change_of(_: Any, primals: Any, tangents: Any) -> Any:
        found, source = tree.stop_gradient(primals)
        problem, (given, mu, volume, _) = source[0].problem, inputs(source)
        change, d_mu, d_volume, d_extra = tangent_of(inputs, source, tangents[1])
        perturbed = _perturbed(given, problem.basis, found, change)
        d_states = _change_of_states(given, problem.basis, perturbed, mu, d_mu, change.temperature)
        d_ldos = (problem.symmetric(d_states) - found.ldos * d_volume) / volume
        changes = d_ldos, joined(rule(perturbed, d_extra))
        return tuple(without_derivative(x, primals[1][2]) for x in changes)

    source = prepared, density, bands.fermi_level, extra
    fixed = tree.stop_gradient(bands)
    ldos, orbitals = with_derivative((fixed.ldos, fixed.orbitals), (fixed, source), change_of)
    return tree.replace(bands, ldos=ldos, orbitals=orbitals)


def _perturbed(given: Conditions, basis: Basis, bands: "Bands", change: Conditions) -> _Perturbed:
    def at_point(h: Hamiltonian, psi: Orbitals, levels: Levels, pushed: Orbitals) -> Any:
        return outside_the_highest_bands(h, psi, levels, -pushed), None

    levels, orbitals = bands.eigenvalues, split(bands.orbitals)
    pushed = pushed_bands(given, basis, orbitals, change)
    outside, incomplete = over_hamiltonians(at_point, basis, [given], orbitals, levels, pushed)[0]
    couplings = _each_overlaps(orbitals, pushed)
    return _Perturbed(levels, orbitals, pushed, couplings, outside, incomplete)


def _change_of_states(
    given: Conditions,
    basis: Basis,
    bands: _Perturbed,
    mu: Array,
    d_mu: Array,
    d_temperature: Scalar,
) -> Field:
    """Of Σ g(ε) |ψ|². Divided differences of g take the place of the gaps, and stay finite."""
    levels, temperature, weights = (
        bands.levels,
        given.temperature,
        band_weights(basis, bands.levels),
    )

    def shares(mu: Array, temperature: Scalar) -> Levels:
        return weights * states_at_fermi_level(levels, mu, temperature)

    g, slope = jax.jvp(lambda mu: shares(mu, temperature), (mu,), (-jnp.ones_like(mu),))
    direct = jax.jvp(shares, (mu, temperature), (d_mu, d_temperature))[1]
    slopes = jnp.where(
        jnp.abs(_gaps(levels)) < _DEGENERATE,
        (slope[..., None] + slope[..., None, :]) / 2,
        divide(_gaps(g), _gaps(levels)),
    )
    partners = _each_combined(bands.orbitals, slopes * bands.couplings)
    partners += scaled(direct, bands.orbitals) + scaled(2 * g, bands.outside)
    return mixed_density(given, basis, bands.orbitals, partners).sum(0)


def _where_undefined(bands: _Perturbed, refusal: Scalar) -> Orbitals:
    """The tangent `refusal` for each orbital that has no derivative, and zero for the others.

    Forward mode asks whether δH splits a level. Reverse mode does not know δH, so it asks whether
    the output could tell if it did. Either way, <ψ_m|x_n> must be a real multiple of 1 in a level.
    """
    same = _same_level(bands.levels)

    def is_undefined(x: Orbitals) -> Bool[Array, "spins k bands"]:
        matrix, sizes = _each_overlaps(bands.orbitals, x), jnp.sqrt(products(x, x))
        mean = _level_mean(jnp.diagonal(matrix, axis1=-2, axis2=-1).real, bands.levels)
        rest = same * jnp.abs(matrix - mean[..., None] * jnp.eye(mean.shape[-1], dtype=mean.dtype))
        uneven = jnp.max(rest, -1) > _ALIKE * jnp.max(sizes, -1, keepdims=True)
        return jnp.any(same & uneven[..., None, :], -1) | bands.incomplete & (sizes > 0)

    def forward(pair: Any) -> Any:
        pushed, refusal = pair
        marked = jnp.where(is_undefined(pushed)[..., None, None], refusal, jnp.zeros_like(pushed))
        return marked, jnp.zeros_like(refusal)

    def backward(pair: Any) -> Any:
        return jnp.zeros_like(pair[0]), jnp.any(is_undefined(pair[0])).astype(pair[1].dtype)

    both: Any = bands.pushed, refusal
    return linear_call(forward, backward, both)[0]


@jax.custom_jvp
def _with_mean_slope(values: Levels, levels: Levels) -> Levels:
    return values


@_with_mean_slope.defjvp
def _with_mean_slope_jvp(primals: Any, tangents: Any) -> tuple[Levels, Levels]:
    return _with_mean_slope(*primals), _level_mean(tangents[0], primals[1])


def _level_mean(values: Levels, levels: Levels) -> Levels:
    same = _same_level(levels).astype(values.dtype)
    return jnp.sum(same * values[..., None, :], -1) / jnp.sum(same, -1)


def _same_level(levels: Levels) -> Bool[Array, "spins k bands bands"]:
    return _gaps(jnp.cumsum(jnp.diff(levels, prepend=levels[..., :1]) > _DEGENERATE, -1)) == 0


def _gaps(levels: Levels) -> Float[Array, "spins k bands bands"]:
    """ε_n - ε_m, in row m and column n."""
    return levels[..., None, :] - levels[..., None]
