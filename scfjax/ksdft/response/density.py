"""The linear response of the Fermi-Dirac ensemble, as the derivative rule of `fill`.

Derivatives never pass through eigenvectors. Between computed bands they use divided differences
of the Fermi function, which are finite at degeneracies; the bands above enter through
Sternheimer's equation. That gives first derivatives of the density, and second ones of the energy.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...core.algebra import divide, epsilon, fermi, tree
from ...core.derivatives import with_derivative, without_derivative
from ...core.scalars import Scalar
from ..bands import occupations as filling
from ..bands.occupations import (
    Conditions,
    Details,
    Ensemble,
    band_weights,
    by_fermi_level,
    over_hamiltonians,
)
from ..basis.batches import sum_over_bands
from ..basis.orbitals import Levels, Orbitals, combined, overlaps, scaled
from ..basis.plane_waves import Basis
from ..hamiltonian.operator import Hamiltonian
from .sternheimer import outside_the_bands


def fill(given: Conditions, basis: Basis, *start: Any) -> tuple[Ensemble, Details]:
    """`filling.fill`, with its derivative by the conditions."""
    found = filling.fill(*tree.stop_gradient((given, basis, *start)))
    return with_derivative(found, (given, tree.stop_gradient(basis)), _change_of_ensemble)


def _change_of_ensemble(found: tuple[Ensemble, Details], inputs: Any, changes: Any) -> Any:
    (ensemble, details), (given, basis) = found, inputs
    change = jax.tree.map(lambda x, dx: jnp.zeros_like(x) if dx is None else dx, given, changes[0])
    derivative = _response(*tree.stop_gradient((given, basis, ensemble, details)), change)
    # The orbitals were held fixed there, so only the free energy has a second derivative.
    derivative = jax.tree.map(lambda x: without_derivative(x, given), derivative)
    derivative = tree.replace(derivative, free_energy=_work(given, ensemble, change))
    # `perturbation.py` replaces these zeros wherever the details are handed on.
    return derivative, jax.tree.map(jnp.zeros_like, details)


def _work(given: Conditions, ensemble: Ensemble, change: Conditions) -> Scalar:
    """The change of the free energy (Hellmann and Feynman)."""
    work = (
        tree.dot(ensemble.charges, change.potential)
        + tree.dot(ensemble.populations, change.kinetic)
        + tree.dot(ensemble.fermi_levels, change.electrons)
        - ensemble.entropy * change.temperature
    )
    if given.projectors is None or change.projectors is None:
        return work

    def against(functions: Array) -> Array:
        return jnp.einsum("kicw,kjcw->ij", functions, ensemble.projected, precision="highest")

    beta, d_beta = given.projectors, change.projectors
    work += 2 * jnp.sum(beta.strengths * against(d_beta.functions))
    return work + jnp.sum(d_beta.strengths * against(beta.functions))


def _response(
    given: Conditions, basis: Basis, ensemble: Ensemble, details: Details, change: Conditions
) -> Ensemble:
    orbitals, levels, temperature = details.orbitals, ensemble.levels, given.temperature
    weights, mu = band_weights(basis, levels), ensemble.fermi_levels[:, None, None]
    pushed = pushed_bands(given, basis, orbitals, change)
    couplings = jax.vmap(jax.vmap(overlaps))(orbitals, pushed)
    d_levels = jnp.diagonal(couplings, axis1=-2, axis2=-1).real

    delta, heating = fermi.broadened_delta(levels, mu, temperature), (levels - mu) / temperature
    drift = d_levels - heating * change.temperature
    states, lost = (by_fermi_level(weights * delta * x, given).sum(1) for x in (1, drift))
    d_fermi_levels = (change.electrons + lost) * divide(1, jnp.where(states > 1e-20, states, 0))
    relative = d_fermi_levels[:, None, None] + heating * change.temperature
    d_entropy = jnp.sum(weights * heating * delta * (relative - d_levels))
    within = fermi.divided_differences(levels, mu[..., None], temperature) * couplings
    within += (delta * relative)[..., None] * jnp.eye(levels.shape[-1], dtype=delta.dtype)

    # An empty band may be degenerate with one that was not computed, so its equation is singular.
    # Half the occupation goes on each side of the solve, to keep it out of reverse mode too.
    filled = weights * details.occupations
    roots = jnp.sqrt(filled * (details.occupations > 1e4 * epsilon(levels) ** 0.9))

    def partners_at(h: Hamiltonian, psi: Orbitals, levels: Levels, *rest: Array) -> Any:
        pushed, within, root = rest
        outside = outside_the_bands(h, psi, levels, scaled(root, pushed))
        return combined(psi, within) - scaled(2 * root, outside), None

    within *= weights[..., None]
    arrays = orbitals, levels, pushed, within, roots
    partners = over_hamiltonians(partners_at, basis, [given], *arrays)[0]
    charges = mixed_density(given, basis, orbitals, partners)
    populations = jnp.sum(partners * orbitals, axis=(0, 2, 3))
    projected = _change_of_projected(given, basis, change, orbitals, partners, filled)
    zero = jnp.zeros_like(d_entropy)
    return Ensemble(zero, charges, populations, projected, d_fermi_levels, d_entropy, d_levels)


def pushed_bands(
    given: Conditions, basis: Basis, orbitals: Orbitals, change: Conditions
) -> Orbitals:
    """δH ψ."""

    def at_point(h: Hamiltonian, d_h: Hamiltonian, psi: Orbitals) -> Any:
        # Or reverse mode would keep every band's values on the grid.
        local = jax.checkpoint(Hamiltonian.local)(h, d_h.potential, psi)
        pushed = d_h.kinetic * psi + local
        if d_h.projectors is None:
            return pushed, None
        return pushed + jax.jvp(lambda beta: beta(psi), (h.projectors,), (d_h.projectors,))[1], None

    return over_hamiltonians(at_point, basis, [given, change], orbitals)[0]


def mixed_density(given: Conditions, basis: Basis, orbitals: Orbitals, partners: Orbitals) -> Array:
    """Re Σ ψ* χ: the density matrix changes by the Hermitian part of Σ |χ><ψ|."""

    @jax.checkpoint
    def at_point(h: Hamiltonian, psi: Orbitals, chi: Orbitals) -> Any:
        def of_band(*pair: Array) -> Array:
            left, right = map(h.transform.to_grid, pair)
            return (left.conj() * right).real / left.size

        return None, sum_over_bands(of_band, jnp.zeros_like(h.potential), psi, chi)

    zeros = jnp.zeros_like(given.potential)
    return over_hamiltonians(at_point, basis, [given], orbitals, partners, zeros=zeros)[1]


def _change_of_projected(
    given: Conditions,
    basis: Basis,
    change: Conditions,
    orbitals: Orbitals,
    partners: Orbitals,
    filled: Levels,
) -> Array | None:
    if given.projectors is None:
        return None

    def at_point(h: Any, d_h: Any, psi: Orbitals, chi: Orbitals, filled: Levels) -> Any:
        fixed, moved = h.projectors.functions, d_h.projectors.functions
        onto = filled[:, None] * overlaps(psi, moved) + overlaps(chi, fixed) / 2
        return combined(psi, onto) + combined(chi, overlaps(psi, fixed)) / 2, None

    return over_hamiltonians(at_point, basis, [given, change], orbitals, partners, filled)[0].sum(0)
