"""From a potential to the density of its Fermi-Dirac ensemble."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.algebra import epsilon, fermi, tree
from ...core.devices import on_every
from ...core.scalars import Scalar
from ..basis.batches import sum_over_bands
from ..basis.orbitals import Levels, Orbitals, combined, overlaps, scaled
from ..basis.plane_waves import Basis, Transform
from ..hamiltonian.operator import Hamiltonian
from ..hamiltonian.projectors import Projectors
from ..hamiltonian.real_form import AboutCentre, AtGamma, Centre, even_part
from .eigensolver import lowest_bands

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
    """By-products, whose derivatives `perturbation.py` adds."""

    orbitals: Orbitals
    occupations: Levels
    states: Float[Array, "nx ny nz"]  # at the Fermi level, per Hartree and grid point
    errors: Levels  # of the eigensolver


def over_hamiltonians(
    function: Callable[..., Any],
    basis: Basis,
    conditions: Sequence[Conditions],
    orbitals: Orbitals,
    *arrays: Array,
    zeros: Any = None,
) -> tuple[Any, Any]:
    """`function(*hamiltonians, bands, *entries)` at each spin and k-point, with an H for each of
    the `conditions`. It returns what is to be stacked, and what is to be added up by spin.
    """

    def at_point(potentials: Any, of_k: Any, *entries: Array) -> Any:
        point, terms = of_k
        transform, hamiltonians = Transform(point), []
        for given, potential, (kinetic, beta) in zip(conditions, potentials, terms, strict=True):
            projectors = given.projectors and Projectors(beta, given.projectors.strengths)
            hamiltonians.append(Hamiltonian(point, transform, kinetic, potential, projectors))
        return function(*hamiltonians, *entries)

    terms = [(c.kinetic, c.projectors and c.projectors.functions) for c in conditions]
    projectors = sum(len(c.projectors.strengths) for c in conditions if c.projectors is not None)
    return basis.sweep(orbitals.shape[2], projectors, orbitals.dtype).over_spins_and_k(
        at_point,
        orbitals,
        *arrays,
        by_spin=[c.potential for c in conditions],
        by_k=(basis, terms),
        zeros=zeros,
    )


def band_weights(basis: Basis, levels: Levels) -> Levels:
    """Electrons in each full band."""
    return jnp.broadcast_to(basis.weights[:, None] * (2 // levels.shape[0]), levels.shape)


def by_fermi_level(values: Levels, given: Conditions) -> Array:
    return values.reshape(given.electrons.size, -1)


def states_at_fermi_level(levels: Levels, mu: Array, temperature: Scalar) -> Levels:
    """What each band adds to the LDOS, per Hartree. An empty one must be worth its FFT."""
    near = fermi.broadened_delta(levels, mu, jnp.maximum(temperature, _LDOS_WIDTH))
    empty = fermi.occupations(levels, mu, temperature) <= epsilon(levels)
    return jnp.where(empty & (near <= _FEW_STATES), 0, near)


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
    at_gamma = basis.at_gamma
    if centre is not None and not at_gamma:
        given = tree.replace(given, potential=even_part(given.potential, centre))

    def diagonalise(h: Hamiltonian, guess: Orbitals, slack: Levels) -> Any:
        form = (
            AtGamma(h.basis)
            if at_gamma
            else None
            if centre is None
            else AboutCentre(h.basis, centre)
        )
        return lowest_bands(h, guess, tol, slack, form), None

    (levels, orbitals, errors), _ = over_hamiltonians(diagonalise, basis, [given], guess, slack)
    weights, temperature = band_weights(basis, levels), given.temperature
    # Or the devices would meet in every round of the search for the Fermi level.
    levels, errors, weights = on_every(basis.devices, (levels, errors, weights))
    fermi_levels = jax.vmap(fermi.find_fermi_level, (0, 0, 0, None))(
        by_fermi_level(levels, given), by_fermi_level(weights, given), given.electrons, temperature
    )
    mu = fermi_levels[:, None, None]
    occupations = fermi.occupations(levels, mu, temperature)
    near = states_at_fermi_level(levels, mu, temperature)
    filled, entropy = (
        weights * occupations,
        jnp.sum(weights * fermi.entropy(levels, mu, temperature)),
    )
    # Written so that a NaN reaches the density.
    needed = ~(occupations <= epsilon(levels)) | (near > 0)
    charges, states = _densities(basis, given, orbitals, (filled, weights * near), needed)
    populations = jnp.sum(scaled(filled, orbitals**2), axis=(0, 2, 3))
    projected = _projected(basis, given, orbitals, filled)
    free_energy = jnp.sum(filled * levels) - temperature * entropy
    return (
        Ensemble(free_energy, charges, populations, projected, fermi_levels, entropy, levels),
        Details(orbitals, occupations, states.sum(0), errors),
    )


def _densities(
    basis: Basis, given: Conditions, orbitals: Orbitals, shares: tuple[Levels, ...], needed: Array
) -> Any:
    """Σ share |ψ|² for each of the shares, by spin."""

    def at_point(h: Hamiltonian, orbitals: Orbitals, needed: Array, *shares: Levels) -> Any:
        def of_band(orbital: Array, *shares: Scalar) -> Any:
            values = h.transform.to_grid(orbital)
            square = (values.real**2 + values.imag**2) / values.size
            return tuple(share * square for share in shares)

        zeros = tuple(jnp.zeros_like(h.potential) for _ in shares)
        return None, sum_over_bands(of_band, zeros, orbitals, *shares, chosen=needed)

    zeros = tuple(jnp.zeros_like(given.potential) for _ in shares)
    return over_hamiltonians(at_point, basis, [given], orbitals, needed, *shares, zeros=zeros)[1]


def _projected(basis: Basis, given: Conditions, orbitals: Orbitals, filled: Levels) -> Array | None:
    if given.projectors is None:
        return None

    def at_point(h: Any, psi: Orbitals, filled: Levels) -> Any:
        return combined(psi, filled[:, None] * overlaps(psi, h.projectors.functions)), None

    return over_hamiltonians(at_point, basis, [given], orbitals, filled)[0].sum(0)
