"""The linear response of the Fermi-Dirac ensemble to a change of H, the electrons or T.

Derivatives never pass through eigenvectors. Between computed bands they use divided differences
of the Fermi function, which are finite at degeneracies; the bands above enter through
Sternheimer's equation. That gives first derivatives of the density, and second ones of the energy.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.algebra import divide, epsilon, fermi, tree
from ...core.derivatives import with_derivative, without_derivative
from ...core.derivatives.linear_maps import tangent_of
from ...core.scalars import Real, Scalar
from ..basis.orbitals import Levels, Orbitals, combine, overlaps, scale_bands
from ..density import Ensemble, pair_density
from ..hamiltonian.operator import Hamiltonian, Hamiltonians
from ..model import Model
from .sternheimer import solve_sternheimer


class _Conditions(NamedTuple):
    """What the ensemble depends on."""

    h: Hamiltonians
    electrons: Float[Array, " fermi_levels"]
    temperature: Real


def with_linear_response(
    ensemble: Ensemble, model: Model, h: Hamiltonians, orbitals: Orbitals
) -> Ensemble:
    """The ensemble of `h`, whose eigenvectors are the `orbitals`, with its derivative."""
    given = _Conditions(h, model.electrons, model.temperature)
    return with_derivative(ensemble, (given, orbitals), _change_of_ensemble)


def _change_of_ensemble(ensemble: Ensemble, inputs: Any, changes: Any) -> Ensemble:
    given, orbitals = inputs
    change = jax.tree.map(lambda x, dx: jnp.zeros_like(x) if dx is None else dx, given, changes[0])
    response = _response(*tree.stop_gradient((ensemble, given, orbitals)), change)
    # The orbitals were held fixed there, so only the free energy has a second derivative.
    response = jax.tree.map(lambda x: without_derivative(x, given), response)
    work = tangent_of(lambda x: _hellmann_feynman(ensemble, x, orbitals), given, changes[0])
    return response._replace(free_energy=work)


def _hellmann_feynman(ensemble: Ensemble, given: _Conditions, orbitals: Orbitals) -> Scalar:
    """Tr PH + μN - TS. At a fixed density matrix P, μ and S, it changes as the free energy does."""
    trace = given.h.expectation(orbitals, ensemble.partners, ensemble.charges)
    heat = given.temperature * ensemble.entropy
    return trace + tree.dot(ensemble.fermi_levels, given.electrons) - heat


@eqx.filter_jit  # so that all its uses share one trace
def _response(
    ensemble: Ensemble, given: _Conditions, orbitals: Orbitals, change: _Conditions
) -> Ensemble:
    """δP is the Hermitian part of Σ |δχ><ψ|. The free energy's change is left at zero."""
    h, levels, temperature = given.h, ensemble.levels, given.temperature
    weights, mu = h.basis.band_weights(levels), ensemble.fermi_levels[:, None, None]
    perturbed = h.apply_change(change.h, orbitals)
    couplings = jax.vmap(jax.vmap(overlaps))(orbitals, perturbed)
    d_levels = jnp.diagonal(couplings, axis1=-2, axis2=-1).real

    # The Fermi level shifts so that the electrons stay as many as they should be.
    delta, reduced_levels = (
        fermi.broadened_delta(levels, mu, temperature),
        (levels - mu) / temperature,
    )
    drift = d_levels - reduced_levels * change.temperature
    states, lost = ((weights * delta * x).reshape(len(mu), -1).sum(1) for x in (1, drift))
    d_fermi_levels = (change.electrons + lost) * divide(1, jnp.where(states > 1e-20, states, 0))
    relative = d_fermi_levels[:, None, None] + reduced_levels * change.temperature
    d_entropy = jnp.sum(weights * reduced_levels * delta * (relative - d_levels))

    # δP among the computed bands.
    within = fermi.divided_differences(levels, mu[..., None], temperature) * couplings
    within += (delta * relative)[..., None] * jnp.eye(levels.shape[-1], dtype=delta.dtype)
    within *= weights[..., None]

    # An empty band may be degenerate with one that was not computed, so its equation is singular.
    # Half the occupation goes on each side of the solve, to keep it out of reverse mode too.
    fractions = fermi.occupations(levels, mu, temperature)
    roots = jnp.sqrt(weights * fractions * (fractions > 1e4 * epsilon(levels) ** 0.9))

    def partners_at(h: Hamiltonian, psi: Orbitals, levels: Levels, *rest: Array) -> Any:
        perturbed, within, root = rest
        outside = solve_sternheimer(h, psi, levels, scale_bands(root, perturbed))
        return combine(psi, within) - scale_bands(2 * root, outside), None

    partners = h.map(partners_at, orbitals, levels, perturbed, within, roots)[0]
    charges, zero = pair_density(h, orbitals, partners), jnp.zeros_like(d_entropy)
    return Ensemble(zero, charges, partners, d_fermi_levels, d_entropy, d_levels)
