"""From a potential to the density of its Fermi-Dirac ensemble, and the linear response of that.

Derivatives never pass through eigenvectors. Between computed bands they use divided differences
of the Fermi function, which are finite at degeneracies; the bands above enter through
Sternheimer's equation. That gives first derivatives of the density, and second ones of the energy.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.algebra import divide, epsilon, fermi, matmul, tree
from ..core.derivatives import without_derivative
from ..core.krylov import conjugate_gradient
from ..core.scalars import Scalar
from .basis import Basis, Orbitals
from .eigensolver import Hamiltonian, Levels, lowest_bands, overlaps, without

_LDOS_WIDTH = 0.02  # Hartree; any less, and a coarse k-mesh shows through


class Conditions(eqx.Module):
    """What the ensemble depends on. `electrons` has one entry for each Fermi level."""

    potential: Float[Array, "spins nx ny nz"]
    kinetic: Float[Array, "k waves"]
    electrons: Float[Array, " fermi_levels"]
    temperature: Scalar


class Ensemble(eqx.Module):
    """The free energy of independent electrons, and its derivative by each of the conditions.

    Attributes:
        free_energy: Σ f ε - TS.
        charges: Electrons at each grid point.
        populations: Electrons in each plane wave.
    """

    free_energy: Scalar
    charges: Float[Array, "spins nx ny nz"]
    populations: Float[Array, "k waves"]
    fermi_levels: Float[Array, " fermi_levels"]
    entropy: Scalar
    levels: Levels


class Details(eqx.Module):
    """By-products that have no derivative."""

    orbitals: Orbitals
    occupations: Levels
    states: Float[Array, "nx ny nz"]  # at the Fermi level, per Hartree and grid point
    error: Scalar  # of the eigensolver


def _each(function: Any, basis: Basis, given: Conditions, *per_spin_and_k: Any) -> Any:
    """`function(hamiltonian, ...)` for one spin and k-point at a time, which bounds the memory."""

    def spin(inputs: Any) -> Any:
        def point(x: Any) -> Any:
            return function(Hamiltonian(x[0], x[1], inputs[0]), *x[2:])

        return jax.lax.map(point, (basis, given.kinetic, *inputs[1:]))

    return jax.lax.map(spin, (given.potential, *per_spin_and_k))


def _weights(basis: Basis, levels: Levels) -> Levels:
    """Electrons in each full band."""
    return jnp.broadcast_to(basis.weights[:, None] * (2 // levels.shape[0]), levels.shape)


def _by_fermi_level(values: Levels, given: Conditions) -> Array:
    return values.reshape(given.electrons.size, -1)


@jax.custom_jvp
def fill(given: Conditions, basis: Basis, guess: Orbitals, tol: Scalar) -> tuple[Ensemble, Details]:
    """Diagonalise, starting from `guess`, to a residual norm of `tol`, and occupy the bands."""
    levels, orbitals, errors = _each(functools.partial(lowest_bands, tol=tol), basis, given, guess)
    weights, temperature = _weights(basis, levels), given.temperature
    fermi_levels = jax.vmap(fermi.find_fermi_level, (0, 0, 0, None))(
        _by_fermi_level(levels, given),
        _by_fermi_level(weights, given),
        given.electrons,
        temperature,
    )
    mu = fermi_levels[:, None, None]
    occupations = fermi.occupations(levels, mu, temperature)
    near = fermi.broadened_delta(levels, mu, jnp.maximum(temperature, _LDOS_WIDTH))

    def sums(h: Hamiltonian, orbitals: Orbitals, shares: Array) -> Array:
        values = h.basis.to_grid(orbitals)
        return jnp.tensordot(shares, values.real**2 + values.imag**2, 1) / h.potential.size

    shares = weights[:, :, None] * jnp.stack([occupations, near], axis=2)
    fields = _each(sums, basis, given, orbitals, shares).sum(1)
    filled = weights * occupations
    entropy = jnp.sum(weights * fermi.entropy(levels, mu, temperature))
    populations = jnp.sum(filled[..., None] * jnp.abs(orbitals) ** 2, axis=(0, 2))
    free_energy = jnp.sum(filled * levels) - temperature * entropy
    return (
        Ensemble(free_energy, fields[:, 0], populations, fermi_levels, entropy, levels),
        Details(orbitals, occupations, fields[:, 1].sum(0), jnp.max(errors)),
    )


@fill.defjvp
def _fill_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (given, basis, _, _), change = primals, tangents[0]
    ensemble, details = outputs = fill(*primals)
    d_free_energy = (
        tree.dot(ensemble.charges, change.potential)
        + tree.dot(ensemble.populations, change.kinetic)
        + tree.dot(ensemble.fermi_levels, change.electrons)
        - ensemble.entropy * change.temperature
    )
    given, fixed = tree.stop_gradient((given, ensemble))
    orbitals, levels, temperature = details.orbitals, fixed.levels, given.temperature
    weights, mu = _weights(basis, levels), fixed.fermi_levels[:, None, None]

    def perturb(
        h: Hamiltonian, orbitals: Orbitals, d_kinetic: Array, d_potential: Array
    ) -> Orbitals:
        return Hamiltonian(h.basis, d_kinetic, d_potential)(orbitals)

    spins, points = levels.shape[:2]
    d_kinetic = jnp.broadcast_to(change.kinetic, (spins, *change.kinetic.shape))
    d_potential = jnp.repeat(change.potential[:, None], points, axis=1)
    pushed = _each(perturb, basis, given, orbitals, d_kinetic, d_potential)
    couplings = jax.vmap(jax.vmap(overlaps))(orbitals, pushed)
    d_levels = jnp.diagonal(couplings, axis1=-2, axis2=-1).real

    delta, heating = fermi.broadened_delta(levels, mu, temperature), (levels - mu) / temperature
    drift = d_levels - heating * change.temperature
    states, lost = (_by_fermi_level(weights * delta * x, given).sum(1) for x in (1, drift))
    d_fermi_levels = (change.electrons + lost) * divide(1, jnp.where(states > 1e-20, states, 0))
    relative = d_fermi_levels[:, None, None] + heating * change.temperature
    d_entropy = jnp.sum(weights * heating * delta * (relative - d_levels))
    within = fermi.divided_differences(levels, mu[..., None], temperature) * couplings
    within += (delta * relative)[..., None] * jnp.eye(levels.shape[-1], dtype=delta.dtype)

    def respond(
        h: Hamiltonian, psi: Orbitals, levels: Levels, pushed: Orbitals, within: Array, root: Array
    ) -> Any:
        partner = matmul(within.T, psi) - 2 * root * _sternheimer(h, psi, levels, root * pushed)
        charges = jnp.sum((h.basis.to_grid(partner) * h.basis.to_grid(psi).conj()).real, axis=0)
        return charges / charges.size, jnp.sum((partner * psi.conj()).real, axis=0)

    # An empty band may be degenerate with one that was not computed, so its equation is singular.
    # Half the occupation goes on each side of the solve, to keep it out of reverse mode too.
    occupied = details.occupations > 1e4 * epsilon(levels) ** 0.9
    roots = jnp.sqrt(weights * details.occupations * occupied)[..., None]
    within *= weights[..., None]
    charges, populations = _each(respond, basis, given, orbitals, levels, pushed, within, roots)
    derivative = Ensemble(
        d_free_energy, charges.sum(1), populations.sum(0), d_fermi_levels, d_entropy, d_levels
    )
    # The orbitals were held fixed above, so only the free energy has a second derivative.
    second = jax.tree.map(lambda x: without_derivative(x, primals[0]), derivative)
    derivative = tree.replace(second, free_energy=d_free_energy)
    return outputs, (derivative, jax.tree.map(jnp.zeros_like, details))


def _sternheimer(h: Hamiltonian, orbitals: Orbitals, levels: Levels, rhs: Orbitals) -> Orbitals:
    """(H - ε)⁻¹ rhs for each band, outside the computed bands."""
    smoothing = h.smoothing(orbitals)

    # In real and imaginary parts, the operator is symmetric.
    def real(function: Any) -> Any:
        return lambda x: _split(without(function(without(x[0] + 1j * x[1], orbitals)), orbitals))

    precondition = real(lambda x: smoothing * x)

    def solve(matvec: Any, b: Array) -> Array:
        b, rtol = real(lambda x: x)(b), epsilon(levels) ** 0.7
        found = conjugate_gradient(
            matvec, b, lambda r: (precondition(r), 0.0), rtol=rtol, max_steps=500
        )
        missed = tree.norm(matvec(found.value) - b) > epsilon(levels) ** (1 / 3) * tree.norm(b)
        return jnp.where(missed, jnp.nan, found.value)

    shifted = real(lambda x: h(x) - levels[:, None] * x)
    answer = jax.lax.custom_linear_solve(shifted, _split(rhs), solve, symmetric=True)
    return answer[0] + 1j * answer[1]


def _split(x: Array) -> Array:
    return jnp.stack([x.real, x.imag])
