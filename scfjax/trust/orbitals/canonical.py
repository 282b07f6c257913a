"""The derivatives of canonical orbitals: the rotations that keep F diagonal as it changes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.algebra import divide, epsilon, matmul, tree
from ...core.derivatives import known_value
from ...core.scalars import Scalar
from ..energies import Matrices
from .degeneracy import Levels, splitting_shifts
from .frame import Frame, Orbitals
from .products import product, sandwich

HIGHEST_ORDER = 3  # of the derivatives that are right


def canonicalise(frame: Frame, orbitals: Orbitals, fock: Matrices) -> Orbitals:
    """`frame.canonical`, with a first derivative that does not turn a degenerate level."""
    fixed = tree.stop_gradient((frame, orbitals, fock))
    canonical = frame.in_fixed_gauge(type(frame).canonical(*fixed), frame.mean_by_set(fock))

    def smooth(moving: tuple[Orbitals, Matrices], found: tuple[Frame, Orbitals, Orbitals]) -> Any:
        within_shells = matmul(found[1].mT, found[2])
        orbitals, degenerate = matmul(moving[0], within_shells), epsilon(moving[1]) ** (1 / 3)
        levels = found[0].levels(*tree.stop_gradient((orbitals, moving[1])))
        return keep_canonical(found[0], orbitals, moving[1], levels, order=1, least_gap=degenerate)

    found = *fixed[:2], canonical
    return known_value(canonical, smooth, (orbitals, fock), found, stationary=False)


def fix_signs(orbitals: Orbitals) -> Orbitals:
    """So that they change smoothly with the problem. No symmetry makes this overlap vanish."""
    generic = np.random.default_rng(0).normal(size=orbitals.shape[-1]).astype(orbitals.dtype)
    return jnp.where(matmul(generic, orbitals)[:, None] < 0, -orbitals, orbitals)


def splitting_within_shells(
    frame: Frame, orbitals: Orbitals, fock: Matrices, order: Scalar
) -> Float[Array, "sets orbitals"]:
    """The shifts that split the degenerate levels of canonical orbitals."""
    levels = frame.levels(orbitals, fock)
    apart = frame.shells.astype(levels.dtype) * (2 * jnp.max(jnp.abs(levels)) + 1)
    return splitting_shifts(levels + apart, order) * frame.is_real


def keep_canonical(
    frame: Frame,
    orbitals: Orbitals,
    fock: Matrices,
    levels: Levels,
    order: int = HIGHEST_ORDER,
    least_gap: float = 0.0,
) -> Orbitals:
    """`orbitals`, which are canonical here, with the derivative that keeps them so.

    Each step of first-order perturbation theory is zero here, and makes one more derivative right.
    In these orbitals F is diag(`levels`) plus a change. The levels enter only by their gaps, or
    their rounding would be divided by a small gap once more at each step.
    """
    levels = jax.lax.stop_gradient(levels)
    gaps = levels[:, None, :] - levels[:, :, None]
    alike = frame.shells[:, None, :] == frame.shells[:, :, None]
    inverse = divide(1, gaps * (alike & (jnp.abs(gaps) > least_gap)))
    matrices = sandwich(orbitals, frame.mean_by_set(fock))
    turn = jnp.broadcast_to(jnp.eye(frame.size, dtype=fock.dtype), matrices.shape)
    change = matrices - jax.lax.stop_gradient(matrices)
    for _ in range(order):
        turn = _perturbation_step(turn, change, gaps, inverse)
    return product(orbitals, turn)


@jax.jit
def _perturbation_step(turn: Orbitals, change: Array, gaps: Array, inverse_gaps: Array) -> Orbitals:
    coupling = product(turn.mT, product(change, turn) - gaps * turn)
    k = (coupling + coupling.mT) / 2 * inverse_gaps
    return turn + product(turn, k + product(k, k / 2 + product(k, k) / 6))
