"""The derivatives of the `Bands`, by first-order perturbation theory.

    δψ_n = Σ_m ψ_m <ψ_m|δH|ψ_n>/(ε_n - ε_m) - (H - ε_n)⁻¹ Q δH ψ_n,

where m runs over the other computed bands, and Q projects on the rest. `ensemble.py` needs this
only for the occupied ones. Here it is a rule of its own, which JAX drops unless it is used.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ...core.algebra import divide, tree
from ...core.derivatives import refuse_derivative, with_derivative, without_derivative
from ...core.derivatives.linear_maps import linear_call, tangent_of
from ...core.scalars import Scalar
from ...planewave.grid import Field
from ..bands.output import Bands
from ..basis.orbitals import Levels, Orbitals, combine, join, overlaps, products, scale_bands, split
from ..density import pair_density
from ..hamiltonian.operator import Hamiltonian, Hamiltonians
from ..model import Setup
from ..occupations import states_at_fermi_level
from ..potential import effective_potential
from .sternheimer import solve_singular_sternheimer

_DEGENERATE = 1e-5  # Hartree; nearer bands make one level
_LIFT = 5e-6  # Hartree; a smaller splitting would be lost in `Polarisable`'s single precision
_ALIKE = 1e-3  # a smaller relative difference between a level's bands is the grid's doing

_NO_ORBITAL = (
    "These orbitals have no derivative in reverse mode. The output depends on an orbital's phase, "
    "tells the bands of a degenerate level apart, or uses a level of which `num_bands` holds only "
    "a part. Forward mode has the derivative along a change that keeps the level degenerate."
)
_NO_ERROR = (
    "`eigensolver_error`, and the `change` and `level_shift` of a converged solve, tell how the "
    "bands were found. They have no derivative, nor have the orbitals in a solve's `state`: use "
    "`aux.orbitals`."
)

_each_overlaps, _each_combine = (jax.vmap(jax.vmap(f)) for f in (overlaps, combine))


class _FirstOrder(NamedTuple):
    """The bands under a change δH."""

    levels: Levels
    orbitals: Orbitals
    perturbed: Orbitals  # δH ψ
    couplings: Complex[Array, "spins k bands bands"]  # <ψ_m|δH|ψ_n>
    outside: Orbitals  # the part of δψ beyond the computed bands
    incomplete: Bool[Array, "spins k bands"]  # whether the level goes on beyond them

    def change(self, gaps: Float[Array, "spins k bands bands"]) -> Orbitals:
        """δψ. Bands with a gap of zero do not mix."""
        return _each_combine(self.orbitals, self.couplings * divide(1, gaps)) + self.outside


def lift_degeneracy(levels: Levels) -> Levels:
    """The levels, with degenerate ones set a little apart."""
    steps = jnp.arange(levels.shape[-1], dtype=levels.dtype)
    lowered = jax.lax.stop_gradient(levels) - _LIFT * steps
    return levels + (jax.lax.cummax(lowered, levels.ndim - 1) - lowered)


def with_finite_derivatives(setup: Setup, density: Field, bands: Bands) -> Bands:
    """The `bands` of `density` for a preconditioner, with a derivative that always exists.

    It is that of the nearby Hamiltonian that `lift_degeneracy` gives. So it is right for any
    function of those levels and the orbitals that is smooth in H, even if a level splits.
    """

    def rule(bands: _FirstOrder, _: None) -> Orbitals:
        return bands.change(_gaps(lift_degeneracy(bands.levels)))

    return _with_perturbation(setup, density, bands, rule, None)


def with_band_derivatives(setup: Setup, density: Field, bands: Bands) -> Bands:
    """The `bands` of `density`, with each derivative that exists, and a refusal of the others.

    The bands of a degenerate level each get the slope of their mean, which is right for any sum
    over the level, and does not depend on how the eigensolver happened to mix them.
    """

    def rule(bands: _FirstOrder, refusal: Scalar) -> Orbitals:
        gaps = jnp.where(_same_level(bands.levels), 0, _gaps(bands.levels))
        return bands.change(gaps) + _where_undefined(bands, refusal)

    refusal = refuse_derivative(jnp.zeros_like(bands.change), bands.free_energy, _NO_ORBITAL)
    bands = _with_perturbation(setup, density, bands, rule, refusal)
    levels = jax.lax.stop_gradient(bands.eigenvalues)
    return tree.replace(
        refuse_derivatives(bands, "eigensolver_error"),
        eigenvalues=with_derivative(bands.eigenvalues, (bands.eigenvalues, levels), _mean_slope),
        occupations=with_derivative(bands.occupations, (bands.occupations, levels), _mean_slope),
    )


def refuse_derivatives(bands: Bands, *names: str) -> Bands:
    """The bands, with no derivative for these fields."""
    fields = tree.stop_gradient({name: getattr(bands, name) for name in names})
    return tree.replace(bands, **refuse_derivative(fields, bands.free_energy, _NO_ERROR))


def _with_perturbation(
    setup: Setup,
    density: Field,
    bands: Bands,
    rule: Callable[[_FirstOrder, Any], Orbitals],
    extra: Any,
) -> Bands:
    """Give `ldos` its derivative, and the orbitals that of `rule`, which gets `extra`'s tangent."""

    def inputs(source: Any) -> Any:
        setup, density, fermi_level, extra = source
        h = setup.hamiltonians(effective_potential(setup, density)[0])
        thermal = fermi_level.reshape(-1, 1, 1), setup.model.temperature
        return h, thermal, setup.model.system.grid.volume_element, extra

    def change_of(_: Any, primals: Any, tangents: Any) -> Any:
        found, source = tree.stop_gradient(primals)
        h, thermal, volume, _ = inputs(source)
        d_h, d_thermal, d_volume, d_extra = tangent_of(inputs, source, tangents[1])
        first_order = _first_order(h, d_h, found)
        d_states = _change_of_states(h, first_order, thermal, d_thermal)
        d_ldos = (source[0].model.symmetrise(d_states) - found.ldos * d_volume) / volume
        changes = d_ldos, join(rule(first_order, d_extra))
        return tuple(without_derivative(x, primals[1][2]) for x in changes)

    source = setup, density, bands.fermi_level, extra
    fixed = tree.stop_gradient(bands)
    ldos, orbitals = with_derivative((fixed.ldos, fixed.orbitals), (fixed, source), change_of)
    return tree.replace(bands, ldos=ldos, orbitals=orbitals)


@eqx.filter_jit
def _first_order(h: Hamiltonians, change: Hamiltonians, bands: Bands) -> _FirstOrder:
    def at_point(h: Hamiltonian, psi: Orbitals, levels: Levels, perturbed: Orbitals) -> Any:
        return solve_singular_sternheimer(h, psi, levels, -perturbed), None

    levels, orbitals = bands.eigenvalues, split(bands.orbitals)
    perturbed = h.apply_change(change, orbitals)
    outside, incomplete = h.map(at_point, orbitals, levels, perturbed)[0]
    couplings = _each_overlaps(orbitals, perturbed)
    return _FirstOrder(levels, orbitals, perturbed, couplings, outside, incomplete)


@eqx.filter_jit
def _change_of_states(h: Hamiltonians, bands: _FirstOrder, thermal: Any, d_thermal: Any) -> Field:
    """Of Σ g(ε) |ψ|², as H and the `thermal` pair of μ and T change.

    Divided differences of g take the place of the gaps, and stay finite.
    """
    levels, (mu, temperature) = bands.levels, thermal

    def shares(mu: Array, temperature: Scalar) -> Levels:
        return h.basis.band_weights(levels) * states_at_fermi_level(levels, mu, temperature)

    g, slope = jax.jvp(lambda mu: shares(mu, temperature), (mu,), (-jnp.ones_like(mu),))
    direct = jax.jvp(shares, thermal, d_thermal)[1]
    slopes = jnp.where(
        jnp.abs(_gaps(levels)) < _DEGENERATE,
        (slope[..., None] + slope[..., None, :]) / 2,
        divide(_gaps(g), _gaps(levels)),
    )
    partners = _each_combine(bands.orbitals, slopes * bands.couplings)
    partners += scale_bands(direct, bands.orbitals) + scale_bands(2 * g, bands.outside)
    return pair_density(h, bands.orbitals, partners).sum(0)


def _where_undefined(bands: _FirstOrder, refusal: Scalar) -> Orbitals:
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
        perturbed, refusal = pair
        marked = jnp.where(
            is_undefined(perturbed)[..., None, None], refusal, jnp.zeros_like(perturbed)
        )
        return marked, jnp.zeros_like(refusal)

    def backward(pair: Any) -> Any:
        return jnp.zeros_like(pair[0]), jnp.any(is_undefined(pair[0])).astype(pair[1].dtype)

    both: Any = bands.perturbed, refusal
    return linear_call(forward, backward, both)[0]


def _mean_slope(_: Levels, inputs: Any, changes: Any) -> Levels:
    return _level_mean(changes[0], inputs[1])


def _level_mean(values: Levels, levels: Levels) -> Levels:
    same = _same_level(levels).astype(values.dtype)
    return jnp.sum(same * values[..., None, :], -1) / jnp.sum(same, -1)


def _same_level(levels: Levels) -> Bool[Array, "spins k bands bands"]:
    return _gaps(jnp.cumsum(jnp.diff(levels, prepend=levels[..., :1]) > _DEGENERATE, -1)) == 0


def _gaps(levels: Levels) -> Float[Array, "spins k bands bands"]:
    """ε_n - ε_m, in row m and column n."""
    return levels[..., None, :] - levels[..., None]
