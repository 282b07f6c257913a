"""From a potential to the density of its Fermi-Dirac ensemble."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.algebra import epsilon, fermi, tree
from ..core.scalars import Scalar
from .basis import Basis, Transform
from .eigensolver import lowest_bands
from .hamiltonian import Hamiltonian
from .orbitals import Levels, Orbitals, combined, overlaps, scaled
from .projectors import Projectors
from .real_form import AboutCentre, AtGamma, Centre, even_part

_LDOS_WIDTH = 0.02  # Hartree; any less, and a coarse k-mesh shows through
_FEW_STATES = 0.5  # per Hartree; a band that gives fewer is left out of the LDOS


class Conditions(eqx.Module):
    """What the ensemble depends on. `electrons` has one entry for each Fermi level."""

    potential: Float[Array, "spins nx ny nz"]
    kinetic: Float[Array, "k waves"]
    projectors: Projectors | None
    electrons: Float[Array, " fermi_levels"]
    temperature: Scalar


class Ensemble(eqx.Module):
    """The free energy of independent electrons, and what gives its slope by each condition.

    Attributes:
        free_energy: Σ f ε - TS.
        charges: Electrons at each grid point.
        populations: Electrons in each plane wave.
        projected: Σ f |ψ><ψ|β> for each projector.
    """

    free_energy: Scalar
    charges: Float[Array, "spins nx ny nz"]
    populations: Float[Array, "k waves"]
    projected: Float[Array, "k projectors 2 waves"] | None
    fermi_levels: Float[Array, " fermi_levels"]
    entropy: Scalar
    levels: Levels


class Details(eqx.Module):
    """By-products that have no derivative."""

    orbitals: Orbitals
    occupations: Levels
    states: Float[Array, "nx ny nz"]  # at the Fermi level, per Hartree and grid point
    errors: Levels  # of the eigensolver


def hamiltonian(basis: Basis, given: Conditions, spin: Any, k: Any) -> Hamiltonian:
    point, beta = jax.tree.map(lambda x: x[k], basis), given.projectors
    projectors = None if beta is None else Projectors(beta.functions[k], beta.strengths)
    return Hamiltonian(point, Transform(point), given.kinetic[k], given.potential[spin], projectors)


def over_spins_and_k(function: Callable[..., Any], fields: Any, *arrays: Array) -> tuple[Any, Any]:
    """`function(spin, k, *entries)` for one at a time, which bounds the memory.

    It returns what is to be stacked, and what is to be added to the spin's entry of `fields`.
    """
    spins, points = arrays[0].shape[:2]

    def visit(sums: Any, entries: Any) -> Any:
        index, *entries = entries
        stacked, added = function(index // points, index % points, *entries)
        return jax.tree.map(lambda s, x: s.at[index // points].add(x), sums, added), stacked

    flat = [jnp.arange(spins * points), *(x.reshape(-1, *x.shape[2:]) for x in arrays)]
    sums, stacked = jax.lax.scan(visit, fields, flat)
    return jax.tree.map(lambda x: x.reshape(spins, points, *x.shape[1:]), stacked), sums


def band_weights(basis: Basis, levels: Levels) -> Levels:
    """Electrons in each full band."""
    return jnp.broadcast_to(basis.weights[:, None] * (2 // levels.shape[0]), levels.shape)


def by_fermi_level(values: Levels, given: Conditions) -> Array:
    return values.reshape(given.electrons.size, -1)


def fill(
    given: Conditions,
    basis: Basis,
    centre: Centre | None,
    guess: Orbitals,
    tol: Scalar,
    slack: Levels,
) -> tuple[Ensemble, Details]:
    """Diagonalise, from `guess` to residual norms of `tol` times `slack`, and occupy the bands.

    `centre` is one of inversion, if there is any.
    """
    at_gamma = len(basis.weights) == 1
    if centre is not None and not at_gamma:
        given = tree.replace(given, potential=even_part(given.potential, centre))

    def diagonalise(spin: Array, k: Array, guess: Orbitals, slack: Levels) -> Any:
        h = hamiltonian(basis, given, spin, k)
        form = (
            AtGamma(h.basis)
            if at_gamma
            else None
            if centre is None
            else AboutCentre(h.basis, centre)
        )
        return lowest_bands(h, guess, tol, slack, form), None

    (levels, orbitals, errors), _ = over_spins_and_k(diagonalise, None, guess, slack)
    weights, temperature = band_weights(basis, levels), given.temperature
    fermi_levels = jax.vmap(fermi.find_fermi_level, (0, 0, 0, None))(
        by_fermi_level(levels, given), by_fermi_level(weights, given), given.electrons, temperature
    )
    mu = fermi_levels[:, None, None]
    occupations = fermi.occupations(levels, mu, temperature)
    near = fermi.broadened_delta(levels, mu, jnp.maximum(temperature, _LDOS_WIDTH))
    filled, entropy = (
        weights * occupations,
        jnp.sum(weights * fermi.entropy(levels, mu, temperature)),
    )
    # Written so that a NaN reaches the density.
    needed = ~(occupations <= epsilon(levels)) | (near > _FEW_STATES)
    charges, states = _densities(basis, given, orbitals, (filled, weights * near), needed)
    populations = jnp.sum(scaled(filled, orbitals**2), axis=(0, 2, 3))
    projected = _projected(given.projectors, orbitals, filled)
    free_energy = jnp.sum(filled * levels) - temperature * entropy
    return (
        Ensemble(free_energy, charges, populations, projected, fermi_levels, entropy, levels),
        Details(orbitals, occupations, states.sum(0), errors),
    )


def _densities(
    basis: Basis, given: Conditions, orbitals: Orbitals, shares: tuple[Levels, ...], needed: Array
) -> Any:
    """Σ share |ψ|² for each of the shares, by spin."""

    def at_point(spin: Array, k: Array, orbitals: Orbitals, needed: Array, *shares: Levels) -> Any:
        transform = hamiltonian(basis, given, spin, k).transform

        def add(sums: Any, orbital: Array, *shares: Scalar) -> Any:
            values = transform.to_grid(orbital)
            square = (values.real**2 + values.imag**2) / values.size
            return tuple(total + share * square for total, share in zip(sums, shares, strict=True))

        def visit(sums: Any, band: Any) -> Any:
            return jax.lax.cond(band[0], add, lambda sums, *_: sums, sums, *band[1:]), None

        zeros = tuple(jnp.zeros_like(given.potential[0]) for _ in shares)
        return None, jax.lax.scan(visit, zeros, (needed, orbitals, *shares))[0]

    zeros = tuple(jnp.zeros_like(given.potential) for _ in shares)
    return over_spins_and_k(at_point, zeros, orbitals, needed, *shares)[1]


def _projected(projectors: Projectors | None, orbitals: Orbitals, filled: Levels) -> Array | None:
    if projectors is None:
        return None

    def at_point(spin: Array, k: Array, psi: Orbitals, filled: Levels) -> Any:
        return combined(psi, filled[:, None] * overlaps(psi, projectors.functions[k])), None

    return over_spins_and_k(at_point, None, orbitals, filled)[0].sum(0)
