"""What the first orbitals of a descent are made from, with the derivatives that unrolling needs."""

import jax.numpy as jnp
from jaxtyping import Array

from ...core.algebra import epsilon, matmul, tree
from ...core.derivatives import known_value
from ...core.scalars import Real
from ..energies.base import Matrices
from ..orbitals.frame import Frame, Orbitals, sandwich
from ..orbitals.sites import Sites
from ..response.canonical import kept_canonical


def lowest_orbitals(frame: Frame, density: Matrices, fock: Matrices, shift: Real) -> Orbitals:
    """`frame.aufbau`, whose derivative is right for each orbital, and not only for D."""

    def turning(moving: tuple[Orbitals, Matrices, Matrices, Real], frame: Frame) -> Orbitals:
        orbitals, density, fock, shift = moving
        held = density.mean(0, keepdims=True) if frame.shared else density
        shifted = frame.effective_fock(density, fock) - shift * held
        return kept_canonical(frame, orbitals, shifted, order=1, least_gap=epsilon(fock) ** (1 / 3))

    orbitals = frame.aufbau(density, fock, shift)
    return known_value(orbitals, turning, (orbitals, density, fock, shift), frame, stationary=False)


def sites_of(frame: Frame, owners: Array) -> Sites:
    """`Sites.of`. Its polar factor Q of SX = QP is smooth, though the singular vectors are not."""

    def polar_factor(dual: Array, found: tuple[Array, Array]) -> Array:
        fixed, q = found
        values, axes = jnp.linalg.eigh(matmul(q.T, fixed))
        inside = matmul(q.T, dual - fixed)
        turn = sandwich(axes, inside - inside.T) / (values + values[:, None])
        outside = matmul(dual - fixed - matmul(q, inside), matmul(axes / values, axes.T))
        return q + matmul(q, sandwich(axes.T, turn)) + outside

    fixed = tree.stop_gradient(frame)
    sites = Sites.of(fixed, owners)
    found = fixed.dual, sites.functions
    functions = known_value(sites.functions, polar_factor, frame.dual, found, stationary=False)
    return tree.replace(sites, functions=functions)
